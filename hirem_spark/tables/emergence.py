"""Actual against expected: a run stores its `outlook`, and the next one compares with that."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import cross_table
from hirem_spark.errors import Note
from hirem_spark.frames import with_whole_book
from hirem_spark.judgement.before_fit import Basis
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import ProjectedBook, SegmentBook
from hirem_spark.methods.triangle.links import Links, ratio
from hirem_spark.methods.triangle.mack import ChainLadder
from hirem_spark.tables.triangles import measures_of
from hirem_spark.valuation.figures import OUTLOOK_YEARS, outlook_periods
from hirem_spark.valuation.movement.claims import largest_changes
from hirem_spark.valuation.movement.elapsed import Elapsed
from hirem_spark.valuation.movement.previous import Ledger
from hirem_spark.valuation.movement.steps import Steps

# A difference of more than so many standard deviations is large. One in twenty is so by chance.
_LARGE = 2
_KEYS = ["segment", "model", "accident_year", "measure"]
# The model of the expectations that all the models share.
_EVERY_MODEL = ""


def _by_chain_ladder(segment: SegmentBook, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """Give what each step adds [year back, future period], and its variance by Mack's model."""
    run_off = segment.run_off
    ladder = ChainLadder.fit(run_off.triangle(measure), Links.of(run_off, measure))
    start = np.abs(ladder.completed[:, :-1])
    of_factor = ratio(np.ones(len(ladder.volumes)), ladder.volumes, otherwise=0.0)
    variances = np.nan_to_num(ladder.sigma2) * start * (1 + start * of_factor)

    row, step = np.indices(start.shape)
    period = row + step + 1 - run_off.origins
    periods = outlook_periods(segment.book.calendar)
    is_near = (period >= 0) & (period < periods)

    def by_year(cells: np.ndarray) -> np.ndarray:
        shape = (run_off.origins, periods)
        by_origin = cross_table(row[is_near], period[is_near], cells[is_near], shape)
        return np.asarray(segment.year_shares.T @ by_origin)

    return by_year(np.diff(ladder.completed)), by_year(variances)


def _reports(segment: SegmentBook, unreported: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Take the run's own unreported claims. Their variance is at least that of a Poisson count."""
    by_ladder, variances = _by_chain_ladder(segment, "reported")
    period = unreported["rep_period"] - segment.book.calendar.periods - 1
    near = unreported[period < by_ladder.shape[1]]
    expected = cross_table(near["year"], period[near.index], near["claims"], by_ladder.shape)
    dispersion = variances.sum() / by_ladder.sum() if by_ladder.sum() > 0 else 1.0
    return expected, max(dispersion, 1.0) * expected


def outlook(paid: pd.DataFrame, basis: Basis, scope: Scope) -> pd.DataFrame:
    """Add the other measures to each model's expected payments. Years are counted back."""
    given = ProjectedBook(basis.given, basis.projected.unreported, {})
    pieces = []
    for name in basis.given.segments:
        segment = SegmentBook(name, given, scope)
        for measure in measures_of(segment.run_off)[1:]:
            if measure == "reported" and segment.unreported is not None:
                expected, variances = _reports(segment, segment.unreported)
            else:
                expected, variances = _by_chain_ladder(segment, measure)
            year, period = np.indices(expected.shape).reshape(2, -1)
            rows = {"segment": name, "accident_year": year, "measure": measure}
            rows |= {"future_period": period + 1, "estimate": expected.ravel()}
            pieces.append(pd.DataFrame(rows | {"variance": variances.ravel()}))
    if not pieces:
        return paid
    others = with_whole_book(pd.concat(pieces), ["accident_year", "measure", "future_period"])
    others = others.assign(model=_EVERY_MODEL, sd=np.sqrt(others["variance"]))
    return pd.concat([paid, others[list(paid)]], ignore_index=True)


def is_large(rows: pd.DataFrame) -> np.ndarray:
    """Mark the rows of `emergence` whose difference is unlikely to be chance."""
    actual, expected, sd = rows[["actual", "expected", "sd"]].to_numpy(float).T
    return np.asarray(np.abs(actual - expected).round() > _LARGE * sd)


def _totals(sums: pd.DataFrame) -> pd.DataFrame:
    totals = sums.groupby(["segment", "year"])[["paid", "case_reserve", "claims", "open"]].sum()
    measures = {
        "paid": totals["paid"],
        "incurred": totals["paid"] + totals["case_reserve"],
        "reported": totals["claims"],
        "closed": totals["claims"] - totals["open"],
    }
    return pd.DataFrame(measures).rename_axis(columns="measure")


@dataclass(frozen=True)
class Emergence:
    """What has happened to the accidents that the earlier run reserved, by its accident years."""

    steps: Steps

    @cached_property
    def _elapsed(self) -> Elapsed:
        change = self.steps.change
        return Elapsed.since(change.previous.calendar, change.book)

    @cached_property
    def _years(self) -> AccidentYears:
        """The years of triangles by quarter or month move with their evaluation date."""
        change = self.steps.change
        if change.book.has_claims or change.book.calendar.period == "year":
            return change.years
        return AccidentYears(change.book.calendar, f"{change.previous.accident_years.end(0):%m-%d}")

    @property
    def _since(self) -> str:
        """Name the column that marks the claims for which the earlier run had no reserve."""
        has_unreported = self.steps.change.previous.config.projection.ibnr
        return "occurred_since" if has_unreported else "reported_since"

    def _actual(self) -> pd.Series:
        change = self.steps.change
        ledgers: tuple[Ledger, Ledger] = (change.then, change.now)
        if self._years != change.years:
            ledgers = change.ledgers(self._years)
        then, now = (ledger.sums for ledger in ledgers)
        amounts = _totals(now[now[self._since] == 0]).sub(_totals(then), fill_value=0)
        rows = amounts.drop(change.removed, level="segment").stack().rename("actual").reset_index()
        rows["accident_year"] = self._years.name(0) - rows.pop("year")
        rows = with_whole_book(rows, ["accident_year", "measure"])
        return rows.set_index(["segment", "accident_year", "measure"])["actual"]

    def _expected(self) -> pd.DataFrame:
        """Take the part of each future period that has passed."""
        change = self.steps.change
        rows = change.previous.tables["outlook"]
        rows = rows[rows["segment"].isin(["all", *change.book.segments])]
        if change.is_divided_anew:
            rows = rows[rows["segment"] == "all"]
        by_period = rows.set_index([*_KEYS, "future_period"])[["estimate", "sd"]].unstack()
        estimates = by_period["estimate"]
        passed = self._elapsed.shares(estimates.to_numpy())
        expected = self._tied((passed * estimates).sum(axis=1), estimates)
        sd = np.sqrt((passed * by_period["sd"] ** 2).sum(axis=1))
        return pd.DataFrame({"expected": expected, "sd": sd}).reset_index()

    def _tied(self, due: pd.Series, estimates: pd.DataFrame) -> pd.Series:
        """Make the years add up to what the movement expects, and the segments to the whole book.

        The part of a period that has passed is not quite the same for a sum as for its terms.
        """
        owner = ["segment", "model", "measure"]
        totals = estimates.groupby(owner).sum()
        wanted = (self._elapsed.shares(totals.to_numpy()) * totals).sum(axis=1)
        missing = (wanted - due.groupby(owner).sum()).reindex(due.index.droplevel("accident_year"))
        shares = (due.abs() / due.abs().groupby(owner).transform("sum")).fillna(0)
        due = due + shares * missing.to_numpy()
        if due.index.unique("segment").tolist() == ["all"]:
            return due
        of_segments = due.drop("all", level="segment").groupby(_KEYS[1:]).sum()
        due.loc["all"] = of_segments.reindex(due.loc["all"].index, fill_value=0.0).to_numpy()
        return due

    def _table(self) -> pd.DataFrame:
        expected = self._expected()
        pieces = []
        for model in self.steps.models:
            is_own = expected["model"].isin([self.steps.name_then(model), _EVERY_MODEL])
            pieces.append(expected[is_own].assign(model=model))
        table = pd.concat(pieces).join(self._actual(), on=["segment", "accident_year", "measure"])
        table = table.fillna({"actual": 0.0})
        sizes = table["actual"].abs() + table["expected"].abs()
        table = table[sizes.groupby([table[key] for key in _KEYS[:3]]).transform("sum") > 0]
        order = np.argsort((table["segment"] != "all").to_numpy(), kind="stable")
        return table.iloc[order][[*_KEYS, "actual", "expected", "sd"]].reset_index(drop=True)

    def _claims(self, table: pd.DataFrame, buckets: int) -> pd.DataFrame:
        """List the claims behind the headline's large differences in paid and incurred.

        A claim's part of what was expected is in proportion to its case reserve. In a year
        without any, the open claims have equal parts.
        """
        steps = self.steps
        lead = steps.today.estimates.lead
        model = next(name for name in (SELECTED, lead, *steps.models) if name in steps.models)
        rows = table[(table["model"] == model) & table["measure"].isin(["paid", "incurred"])]
        rows = rows[is_large(rows)]
        then = steps.change.then.sums
        then = then[["segment", "case_reserve", "open"]].assign(
            accident_year=self._years.name(0) - then["year"]
        )
        totals = (
            with_whole_book(then, ["accident_year"]).groupby(["segment", "accident_year"]).sum()
        )
        rows = rows.join(totals, on=["segment", "accident_year"])
        has_case_reserves = rows["case_reserve"] > 0
        wanted = rows[["segment", "accident_year", "measure"]].assign(
            direction=np.sign(rows["actual"] - rows["expected"]),
            per_case_reserve=(rows["expected"] / rows["case_reserve"]).where(has_case_reserves, 0),
            per_open=(rows["expected"] / rows["open"].clip(lower=1)).where(~has_case_reserves, 0),
        )
        return largest_changes(steps.change, wanted, self._since == "occurred_since", buckets)

    def notes(self) -> Iterator[Note]:
        if "outlook" not in self.steps.change.previous.tables:
            problem = "The previous run stored no `outlook`. Today's has one for the next."
        elif self._elapsed.years > OUTLOOK_YEARS:
            problem = f"The previous run is over {OUTLOOK_YEARS} years old."
        else:
            return
        said = f"There is no actual against expected by accident year. {problem}"
        yield Note(said, "finding", code="no_emergence")

    def tables(self, buckets: int) -> dict[str, pd.DataFrame]:
        """Give `emergence` and, for claims that fill so many buckets, `emergence_claims`."""
        if any(self.notes()):
            return {}
        table = self._table()
        if not self.steps.change.book.has_claims:
            return {"emergence": table}
        return {"emergence": table, "emergence_claims": self._claims(table, buckets)}
