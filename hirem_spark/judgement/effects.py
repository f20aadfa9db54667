"""The table `judgement`: from each model's own figure to the selected one, an entry at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import OF_FITS, SELECTED, Judgement, Placed
from hirem_spark.errors import Note
from hirem_spark.frames import with_whole_book
from hirem_spark.judgement.after_fit import BestEstimates
from hirem_spark.judgement.naming import refusal
from hirem_spark.judgement.reruns import Reruns

# A change below this share of the largest figure is rounding.
_ROUNDING = 1e-9
# An entry of these kinds is there only to move a figure. The others also state an assumption, or
# record a choice, which may happen to be the model's own.
_MEANT_TO_MOVE = ("inflation_index", "exclude", "factors", "expected_loss_ratio")

# The outstanding, by segment and model.
_Figures = dict[tuple[str, str], float]


@dataclass(frozen=True)
class Effects:
    """What each entry does. `final` is under the whole judgement."""

    final: BestEstimates
    reruns: Reruns
    # Whether stored models are applied, so that what they were fitted under cannot be undone.
    are_applied: bool

    @property
    def _judgement(self) -> Judgement:
        return self.final.developer.judgement

    def _after(self, count: int) -> _Figures:
        """Every model's outstanding under so many of the entries. `selected` is the leading one."""
        judgement = self._judgement
        estimates = self.final
        if count < len(list(judgement.entries())) - len(judgement.select):
            config = self.reruns.config.model_copy(update={"judgement": judgement.first(count)})
            basis = self.reruns.under(config, with_claims=False)
            estimates = BestEstimates.under(basis, config.judgement, self.final.developer.scope)
        figures = {}
        for segment, by_model in estimates.selector.outstanding.items():
            if judgement.select:
                figures[segment, SELECTED] = float(by_model[self.final.lead].sum())
            figures |= {
                (segment, model): float(amounts.sum()) for model, amounts in by_model.items()
            }
        return figures

    def _figures(self) -> Iterator[_Figures]:
        """Before any entry, and after each."""
        judgement = self._judgement
        before_select = len(list(judgement.entries())) - len(judgement.select)
        first = len(list(judgement.of_fits.entries())) if self.are_applied else 0
        for count in range(before_select + 1):
            yield self._after(max(count, first))
        for count in range(1, len(judgement.select) + 1):
            yield {
                (segment, SELECTED): float(
                    sum(share.weight @ share.outstanding for share in shares.values())
                )
                for segment, shares in self.final.selector.after(count).items()
            }

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each entry and model, in the whole book and in each segment."""
        entries = list(self._judgement.entries())
        first, *later = self._figures()
        rows = []
        for owner in first:
            before = first[owner]
            for number, figures in enumerate(later, 1):
                if owner in figures:
                    rows.append((*owner, number, before, figures[owner]))
                    before = figures[owner]
        amounts = pd.DataFrame(rows, columns=["segment", "model", "entry", "before", "after"])
        amounts = with_whole_book(amounts, ["model", "entry"])

        placed = [entries[number - 1] for number in amounts["entry"]]
        is_measured = [not self.are_applied or key not in OF_FITS for key, _, _ in placed]
        return amounts[["segment", "model", "entry"]].assign(
            key=[key for key, _, _ in placed],
            entry_segment=[entry.segment or "all" for _, _, entry in placed],
            description=[entry.in_words() for _, _, entry in placed],
            selects=[getattr(entry, "model", None) or "" for _, _, entry in placed],
            reason=[entry.reason for _, _, entry in placed],
            before=amounts["before"],
            after=amounts["after"],
            effect=np.where(is_measured, amounts["after"] - amounts["before"], np.nan),
        )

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
            if moved.empty and placed.key in _MEANT_TO_MOVE:
                raise refusal(
                    placed, "it moves no figure of any model. Check what it names, or remove it."
                )

    def notes(self) -> Iterator[Note]:
        """Warn of an entry that moves other models, but not the headline."""
        lead = self.final.lead
        chosen = {entry.model for entry in self._judgement.select}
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
