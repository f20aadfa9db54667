"""The sheets whose formulas carry the input cells to the gross reserve.

They are the formulas of `judgement.textbook`. Every list here is by accident year, oldest first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from hirem_spark.config.judgement import Entry, Judgement, entry_for, entry_of_year
from hirem_spark.judgement import from_workbook
from hirem_spark.judgement.selection import AMOUNT as SET_AMOUNT
from hirem_spark.judgement.selection import SET_CLAIMS
from hirem_spark.judgement.workings import Chosen, Key, MethodWorkings, Term, Workings
from hirem_spark.reports import review
from hirem_spark.reports.development import development
from hirem_spark.reports.formats import heading
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.workbook.formulas import (
    ONE,
    ZERO,
    Formula,
    all_of,
    any_of,
    at_least_zero,
    differs,
    if_else,
    is_number,
    sum_of_products,
    total,
)
from hirem_spark.reports.workbook.sheet import FACTOR, SHARE, Columns, Input, Sheet

Cells = list[Formula]
# In points: a reason of a few words in a column of factors.
_REASON_HEIGHT = 45
_GREY = "#6b7280"


class ListedInput(NamedTuple):
    input: from_workbook.Input
    cells: Cells
    reason: Formula


@dataclass
class LiveSheets:
    """The sheets that all the segments share, with the inputs that they have so far."""

    selection: Sheet
    development: dict[str, Sheet]
    methods: Sheet
    # Those that a selection can take, in the order of the grid's columns.
    names: list[str]
    inputs: list[ListedInput] = field(default_factory=list)


class _Factors(NamedTuple):
    """The cells of a development exhibit that the methods read."""

    latest: Cells
    to_last_age: Cells
    tail: Formula
    is_tail_chosen: Formula


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _reason(entry: Entry | None) -> str:
    return entry.reason if entry else ""


@dataclass
class LiveSegment:
    """Writes one segment's part of each of the sheets."""

    sheets: LiveSheets
    subject: Subject
    workings: Workings
    judgement: Judgement
    # By sheet: the row in which the segment starts.
    rows: dict[str, int] = field(default_factory=dict)

    @property
    def _segment(self) -> str:
        return self.workings.segment

    @cached_property
    def _backs(self) -> list[int]:
        """The years that are shown, counted back: those that have begun or have any figure."""
        workings = self.workings
        sizes = sum(np.abs(share.outstanding) for share in workings.shares.values())
        oldest = np.flatnonzero((sizes + workings.premium) > 0).max(initial=0)
        return list(range(max(oldest, workings.years_begun - 1), -1, -1))

    def _by_year(self, values: np.ndarray) -> list[float]:
        return list(values[self._backs].tolist())

    def _table(self, sheet: Sheet, heading_lines: int = 2) -> Columns:
        return Columns(sheet, [self.workings.years[back] for back in self._backs], heading_lines)

    def _list(self, cells: Cells, reason_cell: Formula, **keys: Any) -> None:
        shown = [_known(cell.result) for cell in cells]
        listed = from_workbook.Input(segment=self._segment, shown=shown, **keys)
        self.sheets.inputs.append(ListedInput(listed, cells, reason_cell))

    # The development exhibits.

    def _selected_factors(self, sheet: Sheet, measure: str) -> tuple[Cells, Cells]:
        """Write the estimated and the selected factors. A cell that no method reads is no input."""
        workings = self.workings
        pattern = workings.patterns[measure]
        methods = workings.methods.values()
        has_tail = workings.has_claims or any(method.basis == measure for method in methods)
        is_input = [any(method.measure == measure for method in methods)] * len(pattern.selected)
        is_input.append(has_tail)
        entries = [entry for entry in self.judgement.factors if entry.basis == measure]
        entries = [entry for entry in entries if entry.is_for(self._segment)]
        reasons = [
            _reason(next((entry for entry in entries[::-1] if age in entry.from_age), None))
            for age in workings.ages[:-1]
        ]
        tails = [entry for entry in self.judgement.tail_factor if entry.basis == measure]
        reasons.append(_reason(entry_for(tails, self._segment)))

        factors = [*pattern.estimated, pattern.estimated_tail]
        _, *estimated = sheet.add_row(["Estimated", *factors], FACTOR, top=1)
        chosen = zip([*pattern.selected, pattern.tail], is_input, strict=True)
        contents = [Input(factor) if is_open else factor for factor, is_open in chosen]
        _, *selected = sheet.add_row(["Selected", *contents], FACTOR, bold=True)
        sheet.worksheet.set_row(sheet.row, _REASON_HEIGHT)
        texts = [
            Input(text) if is_open else None
            for text, is_open in zip(reasons, is_input, strict=True)
        ]
        _, *reason_cells = sheet.add_row(["Reason", *texts])
        for step in np.flatnonzero(is_input).tolist():
            self._list(
                [selected[step]],
                reason_cells[step],
                kind="tail" if step == len(factors) - 1 else "factor",
                basis=measure,
                age=workings.ages[step],
                default=[factors[step]],
                reason=reasons[step],
            )
        return estimated, selected

    def _development(self, measure: str) -> _Factors:
        sheet = self.sheets.development[measure]
        self.rows[sheet.name] = sheet.band(self._segment)
        exhibit = development(self.subject, measure, self._segment)
        sheet.table(exhibit.triangle)
        sheet.row += 1
        sheet.table(exhibit.link_ratios, FACTOR)
        sheet.row += 1
        sheet.table(exhibit.averages.assign(tail=np.nan), FACTOR)
        estimated, selected = self._selected_factors(sheet, measure)

        def from_the_end(label: str, last: Formula, pattern: str = FACTOR) -> Cells:
            """Multiply each age's factor by the next age's cumulative one."""
            sheet.add_row([label])
            row = sheet.row - 1
            cells = [sheet.put(row, len(selected), last, pattern)]
            for step in range(len(selected) - 2, -1, -1):
                cells.insert(0, sheet.put(row, step + 1, selected[step] * cells[0], pattern))
            return cells

        to_last_age = from_the_end("Cumulative, before the tail", ONE)
        tail = selected[-1]
        _, *cumulative = sheet.add_row(["Cumulative", *(own * tail for own in to_last_age)], FACTOR)
        sheet.add_row(["Share developed", *(ONE / own for own in cumulative)], SHARE)
        is_chosen = differs(tail, estimated[-1], from_workbook.SAME)
        if self.workings.patterns[measure].chosen_tail is not None and not is_chosen.result:
            is_chosen = ONE
        _, is_chosen = sheet.add_row(
            ["The tail factor is chosen", if_else(is_chosen, ONE, ZERO)], '"yes";;"no"'
        )
        return _Factors([], to_last_age, tail, is_chosen)

    @cached_property
    def _factors(self) -> dict[str, _Factors]:
        """Write the development exhibits, and then what the methods take from them."""
        workings = self.workings
        factors = {measure: self._development(measure) for measure in workings.patterns}
        sheet = self.sheets.methods
        self.rows[sheet.name] = sheet.band(self._segment)
        table = self._table(sheet)
        shares = [workings.earned if back == 0 else 1.0 for back in self._backs]
        earned = table.add("share of the year that has run", shares, SHARE)
        for measure, own in factors.items():
            latest = table.add(measure, self._by_year(workings.patterns[measure].latest))
            to_last_age = [
                own.to_last_age[back] * share
                for back, share in zip(self._backs, earned, strict=True)
            ]
            cumulative = table.add(f"{measure} factor, before the tail", to_last_age, FACTOR)
            factors[measure] = own._replace(latest=latest, to_last_age=cumulative)
        return factors

    # The methods.

    def _is_tail_a_factor(self, measure: str) -> Formula | None:
        """Return None where it always is."""
        if not self.workings.has_claims or measure != "paid":
            return None
        return any_of([factors.is_tail_chosen for factors in self._factors.values()])

    def _expected(
        self, table: Columns, method: MethodWorkings, factors: _Factors, tails: Cells
    ) -> Cells:
        """Write what exposure expects of each year at the last age."""
        if method.exposure is not None:
            exposure = table.add("exposure", self._by_year(method.exposure))
            used = [own / factor for own, factor in zip(exposure, factors.to_last_age, strict=True)]
            table.add("exposure used up", used)
            used_up = table.last_total if any(method.exposure) else ONE
            counted = zip(factors.latest, exposure, strict=True)
            table.add(
                "emerged on it", [latest if own.result > 0 else ZERO for latest, own in counted]
            )
            return table.add("expected", [own * table.last_total / used_up for own in exposure])

        assert method.measure is not None and method.priors is not None
        priors = table.add("expected from experience", self._by_year(method.priors))
        if self._loss_ratios is None:
            return priors
        is_factor = self._is_tail_a_factor(method.measure)
        expected = []
        for row, (premium, ratio, _) in enumerate(self._loss_ratios):
            given = ratio * premium / factors.tail
            if is_factor:
                given = if_else(is_factor, given, at_least_zero(ratio * premium - tails[row]))
            expected.append(if_else(is_number(ratio), given, priors[row]))
        return table.add("expected", expected)

    def _textbook(self, table: Columns, method: MethodWorkings) -> Cells:
        """Write a method's textbook form, and return its ultimates."""
        assert method.measure is not None
        factors = self._factors[method.measure]
        is_factor = self._is_tail_a_factor(method.measure)
        amounts = []
        if is_factor:
            amounts = table.add("estimated tail", self._by_year(method.tail_amounts))
        pairs = list(zip(factors.latest, factors.to_last_age, strict=True))
        if method.priors is None and method.exposure is None:
            expected = developed = table.add("developed", [own * factor for own, factor in pairs])
        else:
            expected = self._expected(table, method, factors, amounts)
            with_expected = zip(pairs, expected, strict=True)
            developed = table.add(
                "developed",
                [own + prior * (ONE - ONE / factor) for (own, factor), prior in with_expected],
            )
        tails = [own * (factors.tail - ONE) for own in expected]
        if is_factor:
            tails = [if_else(is_factor, *both) for both in zip(tails, amounts, strict=True)]
        return [own + tail for own, tail in zip(developed, table.add("tail", tails), strict=True)]

    def _under(self, table: Columns, chosen: Chosen, terms: dict[Term, np.ndarray]) -> Cells:
        """Write the terms of an adjustment under some chosen tail factors, and add them up."""
        columns = []
        for term, values in terms.items():
            if not values.any():
                continue
            name = f"with a chosen {' and '.join(chosen)} tail" if chosen else "as estimated"
            if term.power:
                name = f"{'times' if term.power > 0 else 'over'} the {term.measure} tail factor"
            cells = table.add(name, self._by_year(values), font_color=_GREY)
            if term.power:
                tail = self._factors[term.measure].tail
                cells = [cell * tail if term.power > 0 else cell / tail for cell in cells]
            columns.append(cells)
        return [reduce(add, row) for row in zip(*columns, strict=True)] or [ZERO] * len(self._backs)

    def _adjustments(self, table: Columns, method: MethodWorkings) -> Cells:
        """Write all that the textbook leaves out. A method takes its own triangle's tail first."""
        estimated = method.adjustments[()]
        adjustments = self._under(table, (), estimated)
        for chosen in sorted(method.adjustments, key=lambda own: (len(own), method.basis in own))[
            1:
        ]:
            terms = method.adjustments[chosen]
            if not self.workings.has_claims and method.basis not in chosen:
                continue
            is_chosen = all_of([self._factors[measure].is_tail_chosen for measure in chosen])
            following = zip(self._under(table, chosen, terms), adjustments, strict=True)
            adjustments = [if_else(is_chosen, own, other) for own, other in following]
        return adjustments

    def _method(self, title: str, method: MethodWorkings) -> Cells:
        """Write a method's table, and return its ultimates."""
        sheet = self.sheets.methods
        sheet.title(title)
        table = self._table(sheet, heading_lines=3)
        if method.measure is None:
            return table.add("ultimate", self._adjustments(table, method), bold=True)
        ultimates = self._textbook(table, method)
        adjustments = self._adjustments(table, method)
        if method.priors is not None and self._loss_ratios is not None:
            with_ratios = zip(self._loss_ratios, adjustments, strict=True)
            adjustments = [if_else(is_chosen, ZERO, own) for (*_, is_chosen), own in with_ratios]
        if any(adjustment != ZERO for adjustment in adjustments):
            adjustments = table.add("adjustment", adjustments)
            ultimates = [own + added for own, added in zip(ultimates, adjustments, strict=True)]
        return table.add("ultimate", ultimates, bold=True)

    def _blend(self, blend: str, members: dict[str, Cells], of_set_claims: Cells | None) -> Cells:
        sheet = self.sheets.methods
        sheet.title(f"{heading(blend)}: the weighted mean of its members")
        table = self._table(sheet)
        columns = [table.add(heading(name), cells) for name, cells in members.items()]
        shares = [self.workings.blends[blend][name] for name in members]
        _, *weights = sheet.add_row(["Weight", *shares], SHARE)
        ultimates = [sum_of_products(row, weights) for row in zip(*columns, strict=True)]
        if of_set_claims:
            added = table.add("set claim reserves", of_set_claims)
            ultimates = [own + more for own, more in zip(ultimates, added, strict=True)]
        return table.add("ultimate", ultimates, bold=True)

    def _methods(self) -> dict[str, Cells]:
        """Write every method, and return the ultimates of those that a selection can take."""
        written: dict[Key, Cells] = {}
        for key, method in self.workings.methods.items():
            title = heading(key.name) + (f", in {heading(key.blend)}" if key.blend else "")
            written[key] = self._method(title, method)
        ultimates = {key.name: cells for key, cells in written.items() if key.blend is None}
        for blend, weights in self.workings.blends.items():
            members = {name: written[Key(name, blend)] for name in weights}
            ultimates[blend] = self._blend(blend, members, written.get(Key(SET_CLAIMS, blend)))
        for key, cells in written.items():
            ultimates.setdefault(key.name, cells)
        return ultimates

    # The selection.

    def _inputs(
        self,
        table: Columns,
        name: str,
        values: Iterable[float],
        pattern: str,
        is_open: Sequence[bool],
    ) -> Cells:
        pairs = zip(values, is_open, strict=True)
        contents = [Input(_known(value)) if own else _known(value) for value, own in pairs]
        return table.add(name, contents, pattern, is_summed=False)

    def _reasons(self, table: Columns, reasons: Sequence[str], is_open: Sequence[bool]) -> Cells:
        table.sheet.worksheet.set_column(table.column, table.column, 2 * _REASON_HEIGHT // 3)
        pairs = zip(reasons, is_open, strict=True)
        return table.add("reason", [Input(text) if own else "" for text, own in pairs])

    @cached_property
    def _is_begun(self) -> list[bool]:
        return [back < self.workings.years_begun for back in self._backs]

    @cached_property
    def _loss_ratios(self) -> list[tuple[Formula, Formula, Formula]] | None:
        """Write each year's premium and expected loss ratio, and say whether that is chosen."""
        workings = self.workings
        reads_ratios = any(method.priors is not None for method in workings.methods.values())
        if not reads_ratios or not workings.has_premium.any():
            return None
        sheet = self.sheets.methods
        sheet.title("Expected loss ratios, for Bornhuetter-Ferguson")
        table = self._table(sheet)
        premium = table.add("premium", self._by_year(workings.premium))
        defaults = self._by_year(workings.input_ratios)
        in_input = table.add("in the input", defaults, SHARE)
        is_open = list(workings.has_premium[self._backs] & self._is_begun)
        chosen = self._by_year(workings.chosen_ratios)
        typed = self._inputs(table, "selected", chosen, SHARE, is_open)
        entries = self.judgement.expected_loss_ratio
        years = [workings.years[back] for back in self._backs]
        reasons = [_reason(entry_of_year(entries, self._segment, year)) for year in years]
        reason_cells = self._reasons(table, reasons, is_open)
        for row in np.flatnonzero(is_open).tolist():
            keys = {"year": years[row], "default": [None], "reason": reasons[row]}
            self._list([typed[row]], reason_cells[row], kind="loss ratio", **keys)
        empty = Formula('""', np.nan)
        used = [
            if_else(is_number(own), own, empty if np.isnan(given.result) else given)
            for own, given in zip(typed, in_input, strict=True)
        ]
        ratios = table.add("used", used, SHARE)
        return list(zip(premium, ratios, map(is_number, typed), strict=True))

    def _weighted(self, table: Columns, ultimates: dict[str, Cells]) -> Cells:
        """Write the methods' ultimates and their weights, and return the weighted means."""
        workings = self.workings
        names = self.sheets.names
        lead = self.subject.lead
        nothing = [None] * len(self._backs)
        columns = [table.add(heading(name), ultimates.get(name, nothing)) for name in names]
        is_set = ~np.isnan(workings.set_ultimates)
        weights = []
        for name in names:
            own = workings.shares[name].weight if name in workings.shares else 0 * workings.paid
            shares = self._by_year(np.where(is_set, name == lead, own))
            is_open = [is_begun and name in ultimates for is_begun in self._is_begun]
            weights.append(
                self._inputs(table, f"weight of {heading(name)}", shares, "0%;-0%;", is_open)
            )

        entries = [
            entry_of_year(self.judgement.select, self._segment, year) for year in self._years
        ]
        reasons = [_reason(entry) if entry and entry.shares else "" for entry in entries]
        reason_cells = self._reasons(table, reasons, self._is_begun)
        rows = [list(row) for row in zip(*weights, strict=True)]
        for row in np.flatnonzero(self._is_begun).tolist():
            keys = {"year": self._years[row], "methods": names, "reason": reasons[row]}
            default = [float(name == lead) for name in names]
            self._list(rows[row], reason_cells[row], kind="weights", default=default, **keys)
        across = zip(zip(*columns, strict=True), rows, strict=True)
        return [sum_of_products(amounts, own) / total(own) for amounts, own in across]

    @property
    def _years(self) -> list[int]:
        return [self.workings.years[back] for back in self._backs]

    def _set_ultimates(self, table: Columns) -> Cells:
        amounts = self._by_year(self.workings.set_ultimates)
        cells = self._inputs(table, "set ultimate", amounts, "#,##0", self._is_begun)
        entries = [
            entry_of_year(self.judgement.select, self._segment, year) for year in self._years
        ]
        reasons = [_reason(entry) if entry and not entry.shares else "" for entry in entries]
        reason_cells = self._reasons(table, reasons, self._is_begun)
        for row in np.flatnonzero(self._is_begun).tolist():
            keys = {"year": self._years[row], "default": [None], "reason": reasons[row]}
            self._list([cells[row]], reason_cells[row], kind="ultimate", **keys)
        return cells

    def write(self) -> Formula:
        """Write the segment, and return the cell of its outstanding."""
        paid = self._factors["paid"].latest
        _ = self._loss_ratios
        ultimates = self._methods()
        sheet = self.sheets.selection
        self.rows[sheet.name] = sheet.band(self._segment)
        table = self._table(sheet, heading_lines=3)
        paid = table.add("paid", paid)
        weighted = self._weighted(table, ultimates)
        both = zip(self._set_ultimates(table), weighted, strict=True)
        chosen = [if_else(is_number(own), own, mean) for own, mean in both]
        selected = table.add("selected ultimate", chosen, bold=True)
        table.add(
            "outstanding",
            [own - so_far for own, so_far in zip(selected, paid, strict=True)],
            bold=True,
        )
        outstanding = table.last_total
        previous = review.previous_ultimates(self.subject, self._segment)
        if self.subject.moved:
            table.add("previous ultimate", previous.reindex(self._years).tolist())
        if self.workings.premium.any():
            premium = table.add("premium", self._by_year(self.workings.premium))
            pairs = zip(selected, premium, strict=True)
            ratios = [own / earned if earned.result > 0 else None for own, earned in pairs]
            table.add("loss ratio", ratios, SHARE)
        return outstanding


def selectable(segments: Iterable[Workings]) -> list[str]:
    """Name the methods that a selection can take in any segment."""
    names = [name for workings in segments for name in workings.shares if name != SET_AMOUNT]
    return list(dict.fromkeys(names))
