"""The sheet that works out each method's ultimates, by the formulas of `judgement.textbook`."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from hirem_spark.config.judgement import entry_of_year
from hirem_spark.judgement.selection import SET_CLAIMS
from hirem_spark.judgement.workings import Chosen, Key, MethodWorkings, Term
from hirem_spark.reports.formats import heading
from hirem_spark.reports.workbook.factors import Factors
from hirem_spark.reports.workbook.formulas import (
    NOTHING,
    ONE,
    ZERO,
    Formula,
    all_of,
    any_of,
    at_least_zero,
    if_else,
    is_number,
    sum_of_products,
)
from hirem_spark.reports.workbook.live import Cells, LiveSegment, add_inputs
from hirem_spark.reports.workbook.sheet import FACTOR, SHARE, Columns, Sheet

_GREY = "#6b7280"


class _LossRatio(NamedTuple):
    """The cells that hold one accident year's expected loss ratio."""

    premium: Formula
    used: Formula
    is_chosen: Formula


class MethodTables:
    """Writes one segment's tables. It starts with those that all the methods read."""

    def __init__(self, sheet: Sheet, segment: LiveSegment, factors: Mapping[str, Factors]) -> None:
        self._sheet = sheet
        self._segment = segment
        self._workings = segment.workings
        self._factors = factors
        # By measure: each year's latest amount, and its cumulative factor before the tail.
        self.latest: dict[str, Cells] = {}
        self._cumulative: dict[str, Cells] = {}
        self._add_latest()
        self._loss_ratios = self._add_loss_ratios()

    def _table(self, title: str) -> Columns:
        self._sheet.title(title)
        return self._segment.table(self._sheet)

    def _add_latest(self) -> None:
        segment = self._segment
        table = self._table("The latest amounts, and their factors")
        shares = [self._workings.earned if back == 0 else 1.0 for back in segment.years_back]
        earned = table.add("share of the year that has run", shares, SHARE)
        for measure, factors in self._factors.items():
            latest = segment.by_year(self._workings.patterns[measure].latest)
            self.latest[measure] = table.add(measure, latest)
            by_age = zip(segment.years_back, earned, strict=True)
            cumulative = [factors.to_last_age[back] * share for back, share in by_age]
            name = f"{measure} factor, before the tail"
            self._cumulative[measure] = table.add(name, cumulative, FACTOR)

    def _add_loss_ratios(self) -> list[_LossRatio]:
        """Write the table of expected loss ratios, if a method reads them and there is premium."""
        segment = self._segment
        workings = self._workings
        is_read = any(method.priors is not None for method in workings.methods.values())
        if not is_read or not workings.has_premium.any():
            return []
        table = self._table("Expected loss ratios, for Bornhuetter-Ferguson")
        premium = table.add("premium", segment.by_year(workings.premium))
        in_input = table.add("in the input", segment.by_year(workings.input_ratios), SHARE)
        is_open = list(np.logical_and(segment.by_year(workings.has_premium), segment.is_begun))
        typed = add_inputs(
            table, "selected", segment.by_year(workings.chosen_ratios), SHARE, is_open
        )
        ratios = segment.judgement.expected_loss_ratio
        entries = [entry_of_year(ratios, segment.name, year) for year in segment.years]
        rows = [[cell] for cell in typed]
        segment.add_reasons(table, rows, entries, is_open, kind="loss ratio", default=[None])
        used = [
            if_else(is_number(own), own, NOTHING if np.isnan(given.result) else given)
            for own, given in zip(typed, in_input, strict=True)
        ]
        return list(map(_LossRatio, premium, table.add("used", used, SHARE), map(is_number, typed)))

    def _is_tail_a_factor(self, measure: str) -> Formula | None:
        """Return None where it always is."""
        if not self._workings.has_claims or measure != "paid":
            return None
        return any_of([factors.is_tail_chosen for factors in self._factors.values()])

    def _by_cape_cod(self, table: Columns, amounts: np.ndarray, measure: str) -> Cells:
        exposure = table.add("exposure", self._segment.by_year(amounts))
        factors = zip(exposure, self._cumulative[measure], strict=True)
        table.add("exposure used up", [own / factor for own, factor in factors])
        used_up = table.last_total if amounts.any() else ONE
        latest = zip(exposure, self.latest[measure], strict=True)
        table.add("emerged on it", [amount if own.result > 0 else ZERO for own, amount in latest])
        rate = table.last_total / used_up
        return table.add("expected", [own * rate for own in exposure])

    def _by_loss_ratios(
        self, table: Columns, priors: np.ndarray, measure: str, tails: Cells
    ) -> Cells:
        from_experience = table.add("expected from experience", self._segment.by_year(priors))
        if not self._loss_ratios:
            return from_experience
        is_factor = self._is_tail_a_factor(measure)
        expected = []
        for row, (premium, ratio, _) in enumerate(self._loss_ratios):
            given = ratio * premium / self._factors[measure].tail
            if is_factor:
                given = if_else(is_factor, given, at_least_zero(ratio * premium - tails[row]))
            expected.append(if_else(is_number(ratio), given, from_experience[row]))
        return table.add("expected", expected)

    def _textbook(self, table: Columns, method: MethodWorkings, measure: str) -> Cells:
        """Write a method's textbook form, and return its ultimates."""
        is_factor = self._is_tail_a_factor(measure)
        amounts = []
        if is_factor:
            amounts = table.add("estimated tail", self._segment.by_year(method.tail_amounts))
        expected = None
        if method.exposure is not None:
            expected = self._by_cape_cod(table, method.exposure, measure)
        elif method.priors is not None:
            expected = self._by_loss_ratios(table, method.priors, measure, amounts)

        developed = []
        for row, latest in enumerate(self.latest[measure]):
            factor = self._cumulative[measure][row]
            if expected:
                developed.append(latest + expected[row] * (ONE - ONE / factor))
            else:
                developed.append(latest * factor)
        developed = table.add("developed", developed)
        tails = [own * (self._factors[measure].tail - ONE) for own in expected or developed]
        if is_factor:
            tails = [if_else(is_factor, *both) for both in zip(tails, amounts, strict=True)]
        return list(map(add, developed, table.add("tail", tails)))

    def _under(self, table: Columns, chosen: Chosen, terms: Mapping[Term, np.ndarray]) -> Cells:
        """Write the terms of an adjustment under some chosen tail factors, and add them up."""
        columns = []
        for (measure, power), values in terms.items():
            if not values.any():
                continue
            name = f"if the {' and '.join(chosen)} tail is chosen" if chosen else "as estimated"
            if power:
                name = f"plus this amount {'times' if power > 0 else 'over'} the {measure} tail"
            cells = table.add(name, self._segment.by_year(values), font_color=_GREY)
            if power:
                tail = self._factors[measure].tail
                cells = [cell * tail if power > 0 else cell / tail for cell in cells]
            columns.append(cells)
        sums = [reduce(add, row) for row in zip(*columns, strict=True)]
        return sums or [ZERO] * len(self._segment.years)

    def _adjustments(self, table: Columns, method: MethodWorkings) -> Cells:
        """Write all that the textbook leaves out. A method takes its own triangle's tail first."""
        _, *choices = sorted(method.adjustments, key=lambda own: (len(own), method.basis in own))
        adjustments = self._under(table, (), method.adjustments[()])
        for chosen in choices:
            if self._workings.has_claims or method.basis in chosen:
                is_chosen = all_of([self._factors[measure].is_tail_chosen for measure in chosen])
                following = self._under(table, chosen, method.adjustments[chosen])
                both = zip(following, adjustments, strict=True)
                adjustments = [if_else(is_chosen, own, other) for own, other in both]
        return adjustments

    def _method(self, key: Key, method: MethodWorkings) -> Cells:
        """Write a method's table, and return its ultimates."""
        table = self._table(heading(key.name) + (f", in {heading(key.blend)}" if key.blend else ""))
        if method.measure is None:
            return table.add("ultimate", self._adjustments(table, method), bold=True)
        ultimates = self._textbook(table, method, method.measure)
        kept = self._factors[method.measure].still_estimated
        by_year = zip(self._adjustments(table, method), self._segment.years_back, strict=True)
        adjustments = [own if own == ZERO else own * kept[back] for own, back in by_year]
        if method.priors is not None and self._loss_ratios:
            both = zip(self._loss_ratios, adjustments, strict=True)
            adjustments = [if_else(ratio.is_chosen, ZERO, own) for ratio, own in both]
        if any(adjustment != ZERO for adjustment in adjustments):
            ultimates = list(map(add, ultimates, table.add("adjustment", adjustments)))
        return table.add("ultimate", ultimates, bold=True)

    def _blend(self, blend: str, written: Mapping[Key, Cells]) -> Cells:
        shares = self._workings.blends[blend]
        table = self._table(f"{heading(blend)}: the weighted mean of its members")
        columns = [table.add(heading(name), written[Key(name, blend)]) for name in shares]
        _, *weights = self._sheet.add_row(["Weight", *shares.values()], SHARE)
        ultimates = [sum_of_products(row, weights) for row in zip(*columns, strict=True)]
        if of_set_claims := written.get(Key(SET_CLAIMS, blend)):
            ultimates = list(map(add, ultimates, table.add("set claim reserves", of_set_claims)))
        return table.add("ultimate", ultimates, bold=True)

    def add_methods(self) -> dict[str, Cells]:
        """Write every method, and return their ultimates. A model comes before a member."""
        written = {key: self._method(key, own) for key, own in self._workings.methods.items()}
        ultimates = {key.name: cells for key, cells in written.items() if key.blend is None}
        ultimates |= {blend: self._blend(blend, written) for blend in self._workings.blends}
        for key, cells in written.items():
            ultimates.setdefault(key.name, cells)
        return ultimates
