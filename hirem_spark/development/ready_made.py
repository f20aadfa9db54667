"""Development from ready-made records, as users of the R package hirem have them."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.input import Input
from hirem_spark.config.layers import Layer
from hirem_spark.config.models import ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.claim_bucket import FILTERED, INPUT_TOTAL, LATER, ClaimBucket, where
from hirem_spark.development.dated_amounts import MONEY_DECIMALS
from hirem_spark.development.doubts import Signs
from hirem_spark.development.grid import Grid, covariates
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, column, same_as_previous, starts_of_runs
from hirem_spark.inputs.columns import OUTCOMES
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.sources import RECORD_COVARIATES, RECORD_OUTCOMES
from hirem_spark.inputs.steps import Steps

# The built-in outcome with each role that changes a claim's status.
_STATUS_OUTCOMES = {"closes": "settlement", "reopens": "reopening"}


class ReadyMade(ClaimBucket):
    """A bucket of records that the user has laid out by claim and period.

    Without claim ids each row stands alone: enough to fit and project, but a claim has no history.
    In the methods, `source` gives the user's row for each row of a grid, or -1 if there is none.
    """

    def __init__(self, records: pd.DataFrame, models: Sequence[ModelSpec], spec: Input) -> None:
        super().__init__(spec.checks)
        self.anonymous = "anonymous" in records
        if self.anonymous:
            records = _with_an_id_per_row(records)
        order = np.lexsort((records["dev"].to_numpy(), column(records, "claim_id").codes))
        self.rows = records.take(order).reset_index(drop=True)
        self.sizes_as_given = self.rows.get("size")
        if spec.records and spec.records.amounts == "cumulative":
            self._take_differences()

        # The layers whose outcome is a column of the user's own.
        self.own: dict[str, Layer] = {}
        for model in models:
            for layer in model.all_layers:
                if layer.name not in OUTCOMES:
                    self.own[layer.name] = layer
        self.money = self._money_columns(models)
        self._refuse_negative_recoveries()

    def _take_differences(self) -> None:
        """From each claim's size so far to that of the period. An empty cell stays empty."""
        if self.anonymous or "size" not in self.rows:
            raise InputError(
                "Cumulative records need the columns claim_id and size. "
                "Name them in input.records.columns."
            )
        claim = column(self.rows, "claim_id").codes
        so_far = self.rows["size"].groupby(claim).ffill()
        before = so_far.groupby(claim).shift().fillna(0)
        self.rows["size"] = (self.rows["size"] - before).round(MONEY_DECIMALS)

    def _money_columns(self, models: Sequence[ModelSpec]) -> dict[str, int]:
        """The columns that add up to what was paid, with their signs."""
        for model in models:
            signs = {layer.name: layer.sign for layer in model.all_layers if layer.sign}
            if signs.keys() & self.own.keys():
                return {name: signs[name] for name in self._present(signs)}
        if "size" not in self.rows:
            raise InputError(
                "The records have no column 'size'. "
                "Name the paid amount in input.records.columns.size."
            )
        signs = {"size": 1, "recovery_size": -1}
        return {name: signs[name] for name in self._present(signs)}

    def _present(self, names: Iterable[str]) -> list[str]:
        """Those of the columns that the records have."""
        return [name for name in names if name in self.rows]

    def _refuse_negative_recoveries(self) -> None:
        for name, sign in self.money.items():
            negative = self.rows[name] < 0
            if sign < 0 and negative.any():
                place = where(self.rows, int(negative.argmax()))
                raise InputError(
                    f"{place}: '{name}' is negative. "
                    "Recoveries are subtracted, so give them as positive amounts."
                )

    def develop(self, calendar: Calendar, last: int, findings: Findings) -> pd.DataFrame:
        assert isinstance(calendar.evaluation, int)
        # The calendar counts from 1, wherever the user's numbers start.
        periods_before = calendar.evaluation - calendar.periods
        rep_period = self.rows["rep_period"].to_numpy() - periods_before
        period = rep_period + self.rows["dev"].to_numpy() - 1
        rows = self._included(np.flatnonzero(period <= last), findings)
        starts = self._starts_claim(rows)
        first = rows[starts]

        if self.anonymous:
            # A row is followed further only if it settles, or is in the last period.
            settles = self._status_change("closes")[first] != 0
            goes_on = settles | (period[first] == last)
            last_period = np.where(goes_on, last + 1, period[first])
            grid = Grid(rep_period[first], last_period, period[first])
        else:
            grid = Grid(rep_period[first], last + 1)
        claim = np.cumsum(starts) - 1
        source = np.full(grid.size, -1)
        source[grid.row(claim, period[rows])] = rows

        status = self._status(grid, source, first, last)
        is_open = status["open"] == 1
        outcomes = self._outcomes(source, is_open, findings)

        # Empty rows after settlement say nothing, so covariates come from the last row that does.
        informative = (source >= 0) & (is_open | (outcomes["net_paid"] != 0))
        latest = np.maximum.accumulate(np.where(informative, np.arange(grid.size), 0))
        described_by = source[latest]
        columns = grid.keys(self.rows, first)
        columns |= covariates(self.rows, described_by)
        for name in self._present(RECORD_COVARIATES):
            columns[name] = column(self.rows, name)[described_by]
        if "case_reserve" in columns and "closing_reserve" in outcomes:
            initial = columns["case_reserve"][grid.start]
            columns["case_reserve"] = grid.previous(outcomes["closing_reserve"], initial)
        columns["claim_age"] = self._claim_age(grid, source, latest, calendar)
        return pd.DataFrame(columns | outcomes | status, copy=False)

    def _starts_claim(self, rows: np.ndarray) -> np.ndarray:
        """Which of these rows is its claim's first among them."""
        return starts_of_runs(column(self.rows, "claim_id").codes[rows])

    def _included(self, rows: np.ndarray, findings: Findings) -> np.ndarray:
        """Check the rows, and keep those of the claims whose first row passes the filter."""
        starts = self._starts_claim(rows)
        self._refuse_repeats(rows, starts)
        claim = np.cumsum(starts) - 1
        claim_is_included = self.rows["included"].to_numpy()[rows[starts]]
        included = claim_is_included[claim]
        findings.add_rows("filtered", rows[starts & ~included], column(self.rows, "claim_id"))
        return rows[included]

    def _is_known(self, calendar: Calendar) -> pd.Series:
        """Which rows are in the evaluation period or before it."""
        period = self.rows["rep_period"] + self.rows["dev"] - 1
        return period <= calendar.evaluation

    def reconcile(self, calendar: Calendar) -> dict[str, float]:
        paid = sum(sign * self.rows[name].fillna(0) for name, sign in self.money.items())
        known = self._is_known(calendar)
        claims = self.rows.groupby("claim_id", observed=True)
        included = claims["included"].transform("first")
        rows_by_line = {
            INPUT_TOTAL: np.ones(len(known), bool),
            LATER: ~known,
            FILTERED: known & ~included,
        }
        return {line: float(np.sum(paid * rows)) for line, rows in rows_by_line.items()}

    def signs(self, calendar: Calendar) -> Signs:
        if self.sizes_as_given is None:
            return Signs()
        known = (self._is_known(calendar) & self.sizes_as_given.notna()).to_numpy()
        claim = column(self.rows, "claim_id").codes[known]
        steps = Steps.count(claim, self.sizes_as_given.to_numpy()[known])
        sizes = self.rows["size"][known]
        return Signs(paid=float(sizes.sum()), amounts=int(np.count_nonzero(sizes)), steps=steps)

    def _refuse_repeats(self, rows: np.ndarray, starts: np.ndarray) -> None:
        same_dev = same_as_previous(self.rows["dev"].to_numpy()[rows])
        same_report = same_as_previous(self.rows["rep_period"].to_numpy()[rows])
        problems = {
            "two rows with the same dev. Keep one row per claim and period": same_dev,
            "more than one rep_period. Give each claim its own id": ~same_report,
        }
        same_claim = ~starts[1:]
        for problem, bad in problems.items():
            found = rows[1:][bad & same_claim]
            if len(found):
                claim_id = self.rows["claim_id"].iloc[found[0]]
                raise InputError(f"{where(self.rows, found[0])}: claim '{claim_id}' has {problem}.")

    def _status_change(self, role: str) -> np.ndarray:
        """Per row, 1 if any outcome with the role `closes`, or `reopens`, says so. Else 0."""
        own = [name for name, layer in self.own.items() if layer.role == role]
        change = np.zeros(len(self.rows))
        for name in self._present([_STATUS_OUTCOMES[role], *own]):
            values = np.nan_to_num(self.rows[name].to_numpy())
            odd = values[(values != 0) & (values != 1)]
            if len(odd):
                raise InputError(
                    f"The records' column '{name}' holds {odd[0]:g}. It must be 0 or 1."
                )
            change = np.maximum(change, values)
        return change

    def _status(
        self, grid: Grid, source: np.ndarray, first: np.ndarray, last: int
    ) -> dict[str, Column]:
        """The columns `open`, `settlement` and `reopening`. Every claim starts open."""
        closes = _on_grid(self._status_change("closes"), source) == 1
        reopens = _on_grid(self._status_change("reopens"), source) == 1
        is_open = np.ones(grid.size, bool)
        has_period_before = grid.period > grid.first[grid.claim]
        for period in range(2, last + 2):
            rows = np.flatnonzero(has_period_before & (grid.period == period))
            before = rows - 1
            is_open[rows] = np.where(is_open[before], ~closes[before], reopens[before])

        gaps = np.flatnonzero(is_open & (source < 0) & (grid.period <= last))
        if len(gaps):
            gap = gaps[0]
            claim_id = self.rows["claim_id"].iloc[first[grid.claim[gap]]]
            raise InputError(
                f"Claim '{claim_id}' is open in dev {grid.dev[gap]} but has no row for it. "
                "Give every open claim a row per period, with zeros where nothing happened."
            )
        return {
            "open": is_open.astype(np.int8),
            "settlement": (is_open & closes).astype(np.int8),
            "reopening": (~is_open & reopens).astype(np.int8),
        }

    def _outcomes(
        self, source: np.ndarray, is_open: np.ndarray, findings: Findings
    ) -> dict[str, Column]:
        """`net_paid`, and the outcomes that cannot be worked out from it."""
        outcomes: dict[str, Column] = {}
        for name in self._present([*RECORD_OUTCOMES, *self.own]):
            values = _on_grid(self.rows[name].to_numpy(), source)
            needed = self._rows_that_need(name, is_open, outcomes)
            self._refuse_empty(name, source[np.isnan(values) & needed])
            outcomes[name] = np.nan_to_num(values)
        net_paid = sum(sign * outcomes[name] for name, sign in self.money.items())

        kept = {*self.own, "payment_count", "closing_reserve"}
        if self.own.keys() & self.money.keys():
            kept |= {"payment", "size", "recovery_size"}
        elif "payment" in outcomes:
            disagrees = (outcomes["payment"] != 0) != (net_paid > 0)
            findings.add("payment_flags", int(disagrees.sum()))
        columns = {name: values for name, values in outcomes.items() if name in kept}
        columns["net_paid"] = net_paid
        return columns

    def _rows_that_need(
        self, name: str, is_open: np.ndarray, earlier: dict[str, Column]
    ) -> np.ndarray:
        """The rows on which an outcome may not be empty, given the `earlier` outcomes."""
        layer = self.own.get(name)
        is_for_closed_claims = layer is not None and layer.rows == "closed"
        if is_for_closed_claims or name in ("reopening", "recovery_size"):
            return np.zeros(len(is_open), bool)
        given = layer.given if layer else None
        if name == "size":
            given = "payment"
        if given in earlier:
            return is_open & (earlier[given] != 0)
        return is_open

    def _refuse_empty(self, name: str, empty_rows: np.ndarray) -> None:
        if not len(empty_rows):
            return
        row = self.rows.iloc[empty_rows[0]]
        raise InputError(
            f"The records have no '{name}' for an open claim with rep_period {row['rep_period']} "
            f"and dev {row['dev']}. Fill it in, or set evaluation_period to the last period that "
            "is observed."
        )

    def _claim_age(
        self, grid: Grid, source: np.ndarray, latest: np.ndarray, calendar: Calendar
    ) -> np.ndarray:
        """Years since the report: as given, or from the middle of its month, or of its period."""
        months = MONTHS[calendar.period]
        described_by = source[latest]
        if "claim_age" in self.rows:
            last_given = self.rows["claim_age"].to_numpy()[described_by]
            periods_since = grid.dev - grid.dev[latest]
            return last_given + periods_since * months / 12

        months_into_period: np.ndarray | float = months / 2
        if "rep_month" in self.rows:
            rep_month = self.rows["rep_month"].to_numpy()[described_by]
            months_into_period = (rep_month - 1) % months + 0.5
        return (grid.dev.astype(float) * months - months_into_period) / 12


def _with_an_id_per_row(records: pd.DataFrame) -> pd.DataFrame:
    """Number the rows that are alike, which the parser has given the same id."""
    number = records.groupby("claim_id", observed=True).cumcount()
    ids = records["claim_id"].astype(str) + "-" + number.astype(str)
    return records.assign(claim_id=pd.Categorical(ids))


def _on_grid(values: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The values of the user's rows on a grid, with 0 where the user has no row."""
    return np.append(values, 0)[source]
