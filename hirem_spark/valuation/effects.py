"""The table `judgement`: from each model's own figure to the selected one, an entry at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import OF_FITS, SELECTED, Judgement, Placed
from hirem_spark.errors import Note
from hirem_spark.frames import with_whole_book
from hirem_spark.judgement.naming import refusal
from hirem_spark.valuation.step import Step

# A change below this share of the largest figure is rounding.
_ROUNDING = 1e-9
# An entry of these kinds is there only to move a figure. The others also state an assumption, or
# record a choice, which may happen to be the model's own.
_MEANT_TO_MOVE = ("inflation_index", "exclude", "factors", "expected_loss_ratio")

# The gross and the net outstanding, by segment and model. Without a treaty the net is NaN.
_Figures = dict[tuple[str, str], np.ndarray]
_OWNER = ["segment", "model"]


@dataclass(frozen=True)
class Effects:
    """What each entry does. `final` is under the whole judgement."""

    final: Step
    # Whether stored models are applied, so that what they were fitted under cannot be undone.
    are_applied: bool

    @property
    def _judgement(self) -> Judgement:
        return self.final.config.judgement

    @property
    def _lead(self) -> str:
        return self.final.estimates.lead

    def _by_year(self, step: Step, segment: str, model: str) -> np.ndarray:
        """Give the outstanding [gross or net, accident year]."""
        years = step.estimates.book.years
        gross = step.flows(segment, model).by_year(years)
        treaty = step.config.valuation.reinsurance
        net = step.flows(segment, model, treaty).by_year(years) if treaty else gross + np.nan
        return np.array([gross, net])

    def _after(self, count: int, segments: Sequence[str]) -> _Figures:
        """Value some segments under so many of the entries. `selected` is the leading model."""
        judgement = self._judgement
        step = self.final
        if count < len(list(judgement.entries())) - len(judgement.select):
            step = step.under(judgement=judgement.first(count))
        figures = {}
        for segment in segments:
            if judgement.select:
                figures[segment, SELECTED] = self._by_year(step, segment, self._lead).sum(axis=1)
            for model in step.estimates.models(segment):
                figures[segment, model] = self._by_year(step, segment, model).sum(axis=1)
        return figures

    def _selected(self, start: _Figures) -> Iterator[_Figures]:
        """Each selection takes its years from the leading model."""
        departures = {
            segment: self._by_year(self.final, segment, SELECTED)
            - self._by_year(self.final, segment, self._lead)
            for segment in self.final.estimates.book.segments
        }
        figures = {(segment, SELECTED): start[segment, SELECTED] for segment in departures}
        for places in self.final.estimates.selector.places:
            for segment, year in places:
                figures[segment, SELECTED] = (
                    figures[segment, SELECTED] + departures[segment][:, year]
                )
            yield dict(figures)

    def _figures(self) -> Iterator[_Figures]:
        """Before any entry, and after each. One that needs no fit moves only its own segment."""
        judgement = self._judgement
        segments = self.final.estimates.book.segments
        first = len(list(judgement.of_fits.entries())) if self.are_applied else 0
        figures = self._after(first, segments)
        yield figures
        for count, (key, _, entry) in enumerate(judgement.entries(), 1):
            if key == "select":
                yield from self._selected(figures)
                return
            moved = [segment for segment in segments if key in OF_FITS or entry.is_for(segment)]
            if count > first:
                figures = figures | self._after(count, moved)
            yield figures

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each entry and model, in the whole book and in each segment."""
        first, *later = self._figures()
        rows = []
        for owner, before in first.items():
            for number, figures in enumerate(later, 1):
                if owner in figures:
                    rows.append((*owner, number, *before, *figures[owner]))
                    before = figures[owner]
        columns = [*_OWNER, "entry", "before", "net_before", "after", "net_after"]
        amounts = with_whole_book(pd.DataFrame(rows, columns=columns), ["model", "entry"])

        entries = [
            {
                "key": key,
                "entry_segment": entry.segment or "all",
                "description": entry.in_words(),
                "selects": ", ".join(getattr(entry, "shares", ())),
                "reason": entry.reason,
            }
            for key, _, entry in self._judgement.entries()
        ]
        words = pd.DataFrame(entries, index=range(1, len(entries) + 1))
        table = amounts[[*_OWNER, "entry"]].join(words, on="entry")
        is_unmeasured = table["key"].isin(OF_FITS if self.are_applied else ())
        for prefix in ("", "net_"):
            before, after = (amounts[prefix + name] for name in ("before", "after"))
            table[f"{prefix}before"] = before
            table[f"{prefix}after"] = after
            table[f"{prefix}effect"] = (after - before).mask(is_unmeasured)
        return table

    def _by_entry(self) -> Iterator[tuple[Placed, pd.DataFrame]]:
        """Each entry whose effect is measured, with the rows in which it moves a figure."""
        for placed, (_, rows) in zip(
            self._judgement.entries(), self.table.groupby("entry"), strict=True
        ):
            if rows["effect"].notna().any():
                least = _ROUNDING * rows["before"].abs().max()
                yield placed, rows[rows["effect"].abs() > least]

    def refuse_idle_entries(self) -> None:
        for placed, moved in self._by_entry():
            if moved.empty and placed.key in _MEANT_TO_MOVE and not placed.entry.cell:
                raise refusal(
                    placed, "it moves no figure of any model. Check what it names, or remove it."
                )

    def notes(self) -> Iterator[Note]:
        """Warn of an entry that moves other models, but not the headline."""
        lead = self._lead
        chosen = {name for entry in self._judgement.select for name in entry.shares}
        for placed, moved in self._by_entry():
            models = list(moved["model"].unique())
            if models and placed.key != "select" and not {lead, *chosen} & set(models):
                yield Note(
                    f"`{placed.place}` moves {', '.join(models)}, but not {lead}, which is the "
                    "headline. To take their figures, name them in judgement.select.",
                    "warning",
                    amount=moved["effect"].abs().max(),
                    code="judgement_misses_headline",
                )
