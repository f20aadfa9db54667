"""The table `judgement`: from each model's own figure to the selected one, an entry at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import OF_FITS, SELECTED
from hirem_spark.config.schema import Config, Valuation
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import About, Note
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.judgement.notes import notes_on_entries
from hirem_spark.methods.interface import (
    FitOptions,
    ReservingMethod,
    StoredMethod,
    leading,
    stored_among,
)
from hirem_spark.pipeline.fit import fit_methods
from hirem_spark.pipeline.project import ProjectionResults, project
from hirem_spark.results.projection import OUTSTANDING
from hirem_spark.results.scope import Scope

TABLE = "judgement"
# A change below half a unit of money is rounding.
_NO_CHANGE = 0.5
# What these name may be in the book, and yet in no fit.
_OF_RATIOS = ("exclude", "factors")


def unfitted(methods: Sequence[ReservingMethod]) -> list[ReservingMethod]:
    """The methods as their entries give them."""
    return [
        type(one).from_spec(one.spec) if isinstance(one, StoredMethod) else one for one in methods
    ]


def _applied(config: Config, methods: Sequence[ReservingMethod]) -> list[StoredMethod]:
    """The models that come from projection.model, and are not fitted in this run."""
    return stored_among(methods) if config.projection.model else []


def prices_of_stored(config: Config, methods: Sequence[ReservingMethod]) -> str | int | None:
    """The date or period of the prices at which the models of projection.model were fitted."""
    applied = _applied(config, methods)
    return applied[0].fitted_on.restatement.prices_at if applied else None


def notes_on_stored(records: Records, methods: Sequence[ReservingMethod]) -> Iterator[Note]:
    """On the models of projection.model that bring a judgement which the table cannot show."""
    for method in _applied(records.config, methods):
        fitted_on = method.fitted_on
        kinds = []
        if fitted_on.has_exclusions:
            kinds.append("exclusions, which the other methods do not get")
        if fitted_on.restatement and not fitted_on.is_book_of(records):
            kinds.append("an index or a threshold")
        if kinds:
            said = (
                f"It was fitted under judgement: {'; '.join(kinds)}. The effect is in its figure, "
                "and is not measured here. The run that fitted it shows that."
            )
            yield Note(
                said, "warning", model=method.name, about=About.RESERVE, code="stored_judgement"
            )


def _outstanding(reserve: pd.DataFrame) -> pd.Series:
    rows = reserve[reserve["quantity"] == OUTSTANDING]
    return rows.set_index(["segment", "model"])["estimate"]


def _far_from_lead(reserve: pd.DataFrame, lead: str) -> Iterator[Note]:
    """On a selection that the leading model takes for unlikely."""
    rows = reserve[(reserve["quantity"] == OUTSTANDING) & (reserve["segment"] == "all")]
    figures = rows.set_index("model")
    selected = figures.loc[SELECTED]
    model = figures.loc[lead]
    departure = selected["estimate"] - model["estimate"]
    is_below = departure < 0 and selected["estimate"] < model["q05"]
    is_above = departure > 0 and selected["estimate"] > model["q95"]
    if abs(departure) < _NO_CHANGE or not (is_below or is_above):
        return
    said = (
        f"The selection is {'below' if is_below else 'above'} the 90% range of {lead}, which is "
        f"{model['q05']:,.0f} to {model['q95']:,.0f}. Its own range is that one, moved by "
        f"{departure:+,.0f}."
    )
    if selected["sd"] < model["sd"] - _NO_CHANGE:
        said += " It is also narrowed, so as not to reach below zero."
    yield Note(said, "warning", model=SELECTED, amount=departure, code="selection_outside_range")


@dataclass(frozen=True)
class Walk:
    """`methods` are fitted under the whole judgement, and gave `final`."""

    book: JudgedBook
    methods: Sequence[ReservingMethod]
    scope: Scope
    final: ProjectionResults

    def _after(self, count: int) -> pd.Series:
        """Every model's outstanding under so many of the entries."""
        judgement = self.book.judgement
        if count == len(list(judgement.entries())) - len(judgement.select):
            return _outstanding(self.final.tables["reserve"]).drop(
                SELECTED, level=1, errors="ignore"
            )

        book = JudgedBook(self.book.given, judgement.first(count), self.book.prices_at)
        methods = self.methods
        if book.judgement.of_fits != judgement.of_fits:
            options = FitOptions(
                explain=False, uncertainty=self.scope.settings.parameter_uncertainty
            )
            methods = fit_methods(book.to_fit, unfitted(methods), options)
        settings = self.scope.settings.model_copy(update={"claim_paths": 0})
        scope = replace(self.scope, settings=settings, valuation=Valuation())
        return _outstanding(project(book, methods, scope).tables["reserve"])

    def _selected_after(self, count: int) -> pd.Series:
        """The same for `selected`, under so many of the entries of `select`."""
        assert self.final.selector is not None
        totals = self.final.selector.totals(self.book.judgement.select, count)
        by_segment = {"all": sum(totals.values())} | totals
        return pd.Series({(segment, SELECTED): one for segment, one in by_segment.items()})

    def _figures(self) -> Iterator[pd.Series]:
        """Before any entry, and after each. `selected` is the leading model until it departs."""
        judgement = self.book.judgement
        before_select = len(list(judgement.entries())) - len(judgement.select)
        # What a stored model was fitted under is part of the model.
        first = len(list(judgement.of_fits.entries())) if self._are_applied else 0
        lead = leading(self.methods).name
        for count in range(before_select + 1):
            figures = self._after(max(count, first))
            if judgement.select:
                of_lead = figures.loc[:, [lead]].rename({lead: SELECTED}, level=1)
                figures = pd.concat([of_lead, figures])
            yield figures
        for count in range(1, len(judgement.select) + 1):
            yield self._selected_after(count)

    @property
    def _are_applied(self) -> bool:
        return any(
            not one.fitted_on.is_book_of(self.book.given) for one in stored_among(self.methods)
        )

    def table(self) -> pd.DataFrame:
        """A row for each entry and model, in each segment and in the whole book."""
        before, *later = self._figures()
        pieces = []
        for number, (placed, after) in enumerate(
            zip(self.book.judgement.entries(), later, strict=True), 1
        ):
            is_measured = placed.key not in OF_FITS or not self._are_applied
            columns = {
                "entry": number,
                "key": placed.key,
                "entry_segment": placed.entry.segment or "all",
                "description": placed.entry.in_words(),
                "selects": getattr(placed.entry, "model", None) or "",
                "reason": placed.entry.reason,
                "before": before[after.index],
                "after": after,
                "effect": after - before[after.index] if is_measured else np.nan,
            }
            pieces.append(pd.DataFrame(columns).rename_axis(["segment", "model"]).reset_index())
            before = after
        table = pd.concat(pieces, ignore_index=True)
        order = _outstanding(self.final.tables["reserve"]).index
        position = order.get_indexer(pd.MultiIndex.from_frame(table[["segment", "model"]]))
        return table.iloc[position.argsort(kind="stable")].reset_index(drop=True)

    def notes(self, table: pd.DataFrame) -> Iterator[Note]:
        """Where an entry does not do what a reader of the headline would think."""
        book = self.book
        yield from book.excluded.notes
        lead = leading(self.methods).name
        yield from notes_on_entries(book, lead)
        if book.judgement.select:
            yield from _far_from_lead(self.final.tables["reserve"], lead)
        whole = table[table["segment"] == "all"]
        chosen = {entry.model for entry in book.judgement.select}
        for placed, (_, rows) in zip(book.judgement.entries(), whole.groupby("entry"), strict=True):
            moved = rows.loc[rows["effect"].abs() >= _NO_CHANGE, "model"].tolist()
            if not moved and placed.key in _OF_RATIOS:
                said = f"`{placed.place}` moves no model. Check what it names."
                yield Note(said, "warning", code="judgement_moves_nothing")
            if moved and placed.key != "select" and not {lead, *chosen} & set(moved):
                yield Note(
                    f"`{placed.place}` moves {', '.join(moved)}, but not {lead}, which is the "
                    "headline. To take their figures, name them in judgement.select.",
                    "warning",
                    amount=rows["effect"].abs().max(),
                    code="judgement_misses_headline",
                )
        for method in self.methods:
            if book.judgement.claim_reserves and not method.follows_claims:
                said = "It has no claim reserves, so judgement.claim_reserves does not move it."
                level = "warning" if method.name in chosen else "info"
                yield Note(said, level, model=method.name, code="no_claim_reserves_to_set")
            if book.judgement.exclude and method.spec is None:
                said = "It is given whole triangles, so judgement.exclude acts only on its tail."
                yield Note(said, "warning", model=method.name, code="exclusion_only_in_tail")
        if book.restatement and self.scope.settings.claim_paths:
            yield Note(
                "The table `paths` has the amounts as they are fitted: restated or capped.",
                "warning",
                code="paths_restated",
            )
