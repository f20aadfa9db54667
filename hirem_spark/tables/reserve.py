"""From each model's figures to its rows in the tables of results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Valuation
from hirem_spark.errors import Note
from hirem_spark.estimates import Estimates, Simulated, padded
from hirem_spark.methods.scope import Scope
from hirem_spark.projection import CHOSEN_FACTOR, OUTSTANDING, OUTSTANDING_REPORTED, TailBasis
from hirem_spark.valuation.figures import (
    BOOKED,
    ONE_YEAR,
    QUANTITIES,
    SETTLEMENTS,
    UNREPORTED,
    VALUED,
    WHOLE_TAIL,
    WITHOUT_TAIL,
    By,
    Figure,
    Figures,
    outlook_periods,
)
from hirem_spark.valuation.one_year import worst_loss
from hirem_spark.valuation.value import Valued

# The median, the 90% range, and Solvency II's one in 200.
LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95, "q995": 0.995}
# Enough paths to draw a distribution from, in a table that stays small.
_MOST_PATHS_KEPT = 10_000
# A tail that is more than this share of the outstanding gets a warning. A judgement.
_LARGE_TAIL = 0.2
_BASES = ("gross", "gross_discounted", "net", "net_discounted")
_WHOLE = (OUTSTANDING_REPORTED, OUTSTANDING)

_FIGURES = dict.fromkeys(["estimate", "sd", *LEVELS], float)
_ERRORS = dict.fromkeys(
    ["sd_process", "sd_parameter", *(f"{name}_error" for name in LEVELS), "estimate_error"], float
)


def _floats(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, float)


# Each table's columns after `segment` and `model`, with their types. Years are counted back.
LAYOUTS: dict[str, dict[str, type]] = {
    "reserve": {"quantity": str, **_FIGURES, **_ERRORS},
    "reserve_by_period": {"quantity": str, "rep_period": int, **_FIGURES},
    "cash_flows": {"future_period": int, **_FIGURES, **_floats("ibnr", "total", "settlements")},
    "outstanding_cash_flows": {"quantity": str, "future_period": int, **_FIGURES},
    "valuation": {
        "quantity": str,
        "basis": str,
        **_FIGURES,
        **_floats("risk_adjustment", "estimate_error"),
    },
    "risk": {
        "quantity": str,
        "basis": str,
        **_floats("level", "value_at_risk", "tail_value_at_risk"),
    },
    "projected_triangles": {"measure": str, "rep_period": int, "dev": int, "value": float},
    "path_totals": {"quantity": str, "path": int, **_floats("amount", "net", "ceded")},
    "tail_basis": {
        "basis": str,
        "after_dev": int,
        **_floats("estimate", "sd", "share", "open_claims", "case_reserves", "yearly_decay"),
    },
    "reserve_by_accident_year": {"quantity": str, "accident_year": int, **_FIGURES},
    "one_year": _floats("sd", "q995", "sd_without_tail"),
    "outlook": {
        "accident_year": int,
        "measure": str,
        "future_period": int,
        **_floats("estimate", "sd"),
    },
    # Other tables are made of these.
    "by_year": {"accident_year": int, **_floats("unreported", *_BASES)},
    "shares": {"accident_year": int, "method": str, **_floats("outstanding", "weight")},
    "members": {"member": str, **_floats("estimate", "sd", "q05", "q95")},
    "blend_by_period": {"member": str, "rep_period": int, "estimate": float},
}

# Some rows of a table, by column. A single value is that of every row.
Columns = dict[str, Any]


def _spread(estimates: Estimates) -> Columns:
    quantiles = estimates.quantiles(list(LEVELS.values()))
    return {
        "estimate": estimates.mean,
        "sd": estimates.sd,
        **dict(zip(LEVELS, quantiles, strict=True)),
    }


def _errors(estimates: Estimates) -> Columns:
    """The two parts of the standard deviation, and the Monte Carlo error of each figure."""
    process, parameter = np.sqrt(estimates.variance)
    errors = {f"{name}_error": estimates.quantile_error(level) for name, level in LEVELS.items()}
    return {
        "sd_process": process,
        "sd_parameter": parameter,
        **errors,
        "estimate_error": estimates.mean_error,
    }


def _numbered(name: str, columns: Columns, rows: slice = slice(None), first: int = 1) -> Columns:
    """Number the figures from `first` on, and keep some of them."""
    numbered = {name: first + np.arange(len(columns["estimate"])), **columns}
    return {column: values[rows] for column, values in numbered.items()}


@dataclass
class Rows:
    """The rows of every table so far, with the notes that their figures give rise to."""

    valuation: Valuation
    scope: Scope
    notes: list[Note] = field(default_factory=list)
    _pieces: dict[str, list[Columns]] = field(
        default_factory=lambda: {name: [] for name in LAYOUTS}
    )

    def add(self, result: Valued) -> None:
        pieces = [
            *self._of_quantities(result.figures),
            *self._of_bases(result),
            *self._of_parts(result),
        ]
        if self.scope.is_whole:
            pieces += [*self._of_cash_flows(result.figures), *self._of_exhibits(result)]
        for table, columns in pieces:
            self._pieces[table].append(
                {"segment": result.segment, "model": result.model, **columns}
            )
        self.notes += result.notes
        self.notes += [
            note._replace(segment=result.segment, model=result.model) for note in _notes(result)
        ]

    def extend(self, other: "Rows") -> None:
        self.notes += other.notes
        for name, pieces in other._pieces.items():
            self._pieces[name] += pieces

    def table(self, name: str, models: Sequence[str]) -> pd.DataFrame:
        """The whole book comes first, and the models are in the given order."""
        pieces = sorted(
            self._pieces[name],
            key=lambda piece: (
                piece["segment"] != "all",
                piece["segment"],
                models.index(piece["model"]),
            ),
        )
        lengths = [
            next((len(values) for values in piece.values() if np.ndim(values)), 1)
            for piece in pieces
        ]
        columns = {}
        for column, kind in ({"segment": str, "model": str} | LAYOUTS[name]).items():
            values: np.ndarray = np.empty(sum(lengths), object if kind is str else kind)
            for piece, end, length in zip(
                pieces, np.cumsum(lengths).tolist(), lengths, strict=True
            ):
                values[end - length : end] = piece.get(column, np.nan)
            columns[column] = values
        return pd.DataFrame(columns)

    def _of_quantities(self, figures: Figures) -> Iterator[tuple[str, Columns]]:
        for quantity in QUANTITIES:
            key = {"quantity": quantity}
            if total := figures.get(Figure(quantity)):
                yield "reserve", key | _spread(total) | _errors(total)
            if by_report := figures.get(Figure(quantity, By.REP_PERIOD)):
                is_unreported = quantity in ("ibnr", "ibnr_claims")
                rows = slice(self.scope.calendar.periods if is_unreported else 0, None)
                yield "reserve_by_period", key | _numbered("rep_period", _spread(by_report), rows)
            if by_year := figures.get(Figure(quantity, By.ACCIDENT_YEAR)):
                oldest_first = slice(None, None, -1)
                yield (
                    "reserve_by_accident_year",
                    key | _numbered("accident_year", _spread(by_year), oldest_first, 0),
                )

    def _of_bases(self, result: Valued) -> Iterator[tuple[str, Columns]]:
        levels = self.valuation.levels
        for quantity in VALUED:
            for basis in _BASES:
                if not (total := result.figures.get(Figure(quantity, basis=basis))):
                    continue
                key = {"quantity": quantity, "basis": basis}
                at_confidence, *at_levels = total.quantiles([self.valuation.confidence, *levels])[
                    :, 0
                ]
                further = {
                    "risk_adjustment": at_confidence - total.mean,
                    "estimate_error": total.mean_error,
                }
                yield "valuation", key | _spread(total) | further
                beyond = [total.mean_beyond(level).item() for level in levels]
                yield (
                    "risk",
                    key
                    | {"level": levels, "value_at_risk": at_levels, "tail_value_at_risk": beyond},
                )

            gross = result.figures.get(Figure(quantity))
            if result.segment == "all" and isinstance(gross, Simulated):
                net = result.figures.get(Figure(quantity, basis="net"))
                amounts = gross.paths[0, :_MOST_PATHS_KEPT]
                kept = net.paths[0, :_MOST_PATHS_KEPT] if isinstance(net, Simulated) else np.nan
                paths = {
                    "path": np.arange(len(amounts)) + 1,
                    "amount": amounts,
                    "net": kept,
                    "ceded": amounts - kept,
                }
                yield "path_totals", {"quantity": quantity, **paths}

    def _of_cash_flows(self, figures: Figures) -> Iterator[tuple[str, Columns]]:
        flows = {
            figure.quantity: estimates
            for figure, estimates in figures.items()
            if figure.by is By.FUTURE_PERIOD
        }
        for quantity in _WHOLE:
            if quantity in flows:
                yield (
                    "outstanding_cash_flows",
                    {"quantity": quantity} | _numbered("future_period", _spread(flows[quantity])),
                )

        # Triangles that are given as input have only a total.
        main = flows.get("rbns", flows.get("total"))
        if main is None:
            return
        further = [SETTLEMENTS]
        # Without an IBNR of its own, a total is on another footing than the reported claims.
        if "ibnr" in flows or "rbns" not in flows:
            further += ["ibnr", "total"]
        columns = _spread(main) | {name: flows[name].mean for name in further if name in flows}
        periods = max(map(len, columns.values()))
        yield (
            "cash_flows",
            _numbered(
                "future_period", {name: padded(values, periods) for name, values in columns.items()}
            ),
        )

    def _of_parts(self, result: Valued) -> Iterator[tuple[str, Columns]]:
        """The members of a blend, and the methods of a selection."""
        for method, share in result.shares.items():
            years = np.arange(len(share.weight))
            yield "shares", {"accident_year": years, "method": method, **share._asdict()}
        for figure, estimates in result.figures.items():
            if figure.member and figure.by is By.TOTAL:
                yield "members", {"member": figure.member, **_spread(estimates)}
            elif figure.member:
                yield (
                    "blend_by_period",
                    {
                        "member": figure.member,
                        **_numbered("rep_period", {"estimate": estimates.mean}),
                    },
                )

    def _of_exhibits(self, result: Valued) -> Iterator[tuple[str, Columns]]:
        figures = result.figures
        result_of_year = figures[Figure(ONE_YEAR)]
        loss = worst_loss(result_of_year, figures[Figure(OUTSTANDING)], LEVELS["q995"])
        view = {"sd": result_of_year.sd, "q995": loss}
        if by_formula := figures.get(Figure(WITHOUT_TAIL)):
            view["sd_without_tail"] = by_formula.sd
        yield "one_year", view
        by_year = {
            figure.basis if figure.quantity == BOOKED else UNREPORTED: estimates.mean[::-1]
            for figure, estimates in figures.items()
            if figure.quantity in (BOOKED, UNREPORTED)
        }
        yield "by_year", {"accident_year": np.arange(len(by_year[UNREPORTED]))[::-1], **by_year}
        near = figures[Figure(OUTSTANDING, By.OUTLOOK)]
        year, period = np.divmod(np.arange(len(near.mean)), outlook_periods(self.scope.calendar))
        place = {"accident_year": year, "measure": "paid", "future_period": period + 1}
        yield "outlook", place | {"estimate": near.mean, "sd": near.sd}
        if result.tails:
            yield "tail_basis", _tail_basis(result)
        for measure, triangle in result.lower_triangles.items():
            row, step = np.indices(triangle.shape)
            dev = len(triangle) + step + 1 - row
            is_listed = (dev <= self.scope.max_development) | (triangle != 0)
            cells: Columns = {"rep_period": row + 1, "dev": dev, "value": triangle}
            yield (
                "projected_triangles",
                {"measure": measure, **{name: values[is_listed] for name, values in cells.items()}},
            )


def _tail_basis(result: Valued) -> Columns:
    """How much of the outstanding is paid after the observed periods, and what that rests on."""
    basis = TailBasis.of_sum([(1.0, basis, amount) for basis, _, amount in result.tails])
    tail = result.figures[Figure(WHOLE_TAIL)]
    outstanding = result.figures[Figure(OUTSTANDING)].mean.item()
    return {
        "basis": basis.name,
        "after_dev": max(after for _, after, _ in result.tails),
        "estimate": tail.mean.item(),
        "sd": tail.sd.item(),
        "share": tail.mean.item() / outstanding if outstanding else 0.0,
        "open_claims": basis.open_claims or np.nan,
        "case_reserves": basis.case_reserves or np.nan,
        "yearly_decay": basis.decay,
    }


def _on_large_tail(result: Valued) -> Iterator[Note]:
    tail = _tail_basis(result)
    if tail["share"] > _LARGE_TAIL:
        fewest = min(after for _, after, _ in result.tails)
        periods = f"{fewest} to {tail['after_dev']}" if fewest < tail["after_dev"] else f"{fewest}"
        said = (
            f"{tail['share']:.0%} of the outstanding, or {tail['estimate']:,.0f}, is paid after "
            f"the {periods} development periods that the data show. This tail rests on "
            f"{tail['basis']}, and has a standard error of {tail['sd']:,.0f}."
        )
        if CHOSEN_FACTOR not in tail["basis"]:
            said += " Compare it with a benchmark, and set a tail factor if you disagree."
        yield Note(said, "warning", amount=tail["estimate"], code="large_tail")


def _notes(result: Valued) -> Iterator[Note]:
    figures = result.figures
    if result.segment != "all":
        return
    if result.tails:
        yield from _on_large_tail(result)
    outstanding = figures[Figure(OUTSTANDING)]
    if isinstance(outstanding, Simulated) and outstanding.mean_error > 0:
        said = (
            f"The outstanding is a mean of {outstanding.paths.shape[1]:,} paths, with a Monte "
            f"Carlo error of {outstanding.mean_error.item():,.0f}. Four times as many "
            "projection.paths halve it."
        )
        yield Note(said, "finding", code="monte_carlo_error")
