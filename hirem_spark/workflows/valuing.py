"""From a run's projections to its tables, under a judgement, a valuation and an earlier run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hirem_spark.config.judgement import SELECTED
from hirem_spark.config.loading import plain_keys, validate
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import layers_of
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.engines.base import Table
from hirem_spark.engines.locations import Location, address
from hirem_spark.errors import InputError, Note, notes_table
from hirem_spark.judgement.checks import LaterEntries
from hirem_spark.judgement.notes import notes_after_fit
from hirem_spark.judgement.reruns import Reruns, projected_settings
from hirem_spark.judgement.workings import Worker, Workings
from hirem_spark.methods.interface import ReservingMethod, leading
from hirem_spark.methods.scope import Scope
from hirem_spark.progress import step
from hirem_spark.storage.stored_records import with_parts
from hirem_spark.tables import movement, of_projections
from hirem_spark.tables.amounts import with_amounts
from hirem_spark.valuation.effects import Effects
from hirem_spark.valuation.movement.previous import Previous
from hirem_spark.valuation.movement.same_book import BookChange
from hirem_spark.valuation.movement.steps import Steps
from hirem_spark.valuation.step import Step
from hirem_spark.valuation.value import Projections, Valuer
from hirem_spark.workflows.idle import idle_in_projection
from hirem_spark.workflows.refusals import refuse_before_valuing
from hirem_spark.workflows.saved_workbook import Saved, with_workbook

# Every table that valuing may give.
NAMES = (*of_projections.NAMES, *movement.NAMES, "judgement", "notes")


def needs_a_fit(key: str, how: str = "it is not what was projected") -> InputError:
    return InputError(f"Configuration, {key}: {how}, so it needs a fit. Run `reserve`.")


def refuse_other_settings(config: Config, projected: Config, calendar: Calendar) -> None:
    """Stop at the first key by which a configuration would give other projections."""
    settings = projected_settings(projected, calendar)
    for key, setting in projected_settings(config, calendar).items():
        if setting != settings[key]:
            raise needs_a_fit(key)


@dataclass(frozen=True)
class Today:
    """A run's book, as far as valuing reads it."""

    records: Records
    # The output folder that has the records' parts, which are then read only if they are needed.
    folder: Location | None = None

    @cached_property
    def _with_parts(self) -> Records:
        return with_parts(self.records, self.folder) if self.folder else self.records

    def with_claims(self) -> Records:
        return self._with_parts

    def claim_states(self) -> Source | Table | None:
        """The table of that name. Given triangles have none."""
        if self.folder and self.records.has_claims:
            return Source(path=address(self.folder / "claim_states"))
        return self.records.claim_states()

    def beside(self, previous: Previous | None, book: Book) -> BookChange | None:
        if previous is None:
            return None
        records = self.records
        has_parts = bool(records.further_parts)
        return BookChange(book, previous, self.claim_states(), records.engine, has_parts)


@dataclass(frozen=True)
class ProjectedRun:
    """A run's projections, with the configuration under which they are to be valued."""

    config: Config
    projections: Projections
    today: Today
    # Those on the settings, the input and the fits.
    notes: list[Note]
    # Today's book beside that of `previous`.
    change: BookChange | None = None
    # The workbook whose entries are in the judgement.
    saved: Saved | None = None

    @property
    def methods(self) -> list[ReservingMethod]:
        return self.projections.gross.methods

    def against(self, previous: Previous | None) -> "ProjectedRun":
        return replace(self, change=self.today.beside(previous, self.projections.given))

    def under(self, **sections: object) -> "ProjectedRun":
        """Put other sections in the place of the configuration's. None keeps a section."""
        given = {name: keys for name, keys in sections.items() if keys is not None}
        checked = validate(Config, plain_keys(given) | {"models": self.config.models})
        config = self.config.model_copy(update={name: getattr(checked, name) for name in given})
        refuse_other_settings(config, self.config, self.today.records.calendar)
        config, saved = with_workbook(config, self.today.records, Path)
        run = replace(self, config=config, saved=saved if "judgement" in given else self.saved)
        if self.change is None:
            return run
        previous = self.change.previous
        # Another job may have written to the earlier run's folder since.
        return run.against(previous.read_again() if previous.read_again else previous)

    @cached_property
    def _valuer(self) -> Valuer:
        scope = Scope.whole(self.config, self.today.records.calendar)
        return Valuer(self.projections, self.config.judgement, self.config.valuation, scope)

    def refuse_what_cannot_be_valued(self) -> None:
        """For settings that were not there when the book was projected."""
        records = self.today.records
        gross = self.projections.gross
        claims = gross.claims if has_claim_ids(records.types) else None
        books = (gross.given, gross.projected.book)
        entries = LaterEntries(self.config.judgement, *books, self.methods, claims)
        valuation = self.config.valuation
        refuse_before_valuing(records, entries, self._valuer.scope, valuation, self.change)
        projected = self.projections.by_layer
        if any(layer not in projected for layer in layers_of(valuation.reinsurance)):
            raise needs_a_fit(
                "valuation.reinsurance", "this retention and limit were not projected"
            )

    def workings(self) -> list[Workings]:
        """Give what the workbook's formulas need of each segment."""
        estimates = self._valuer.best_estimates
        worker = Worker(estimates)
        shares = self.today.records.engine.in_shares(worker.of_segments, estimates.book.segments)
        return [workings for share in shares for workings in share]

    def _on_judgement(self, effects: Effects, tables: dict[str, Table]) -> Iterator[Note]:
        yield from notes_after_fit(self._valuer.gross, tables)
        yield from effects.notes()

    def tables(self, may_fit: bool = False) -> dict[str, Table]:
        """Value the projections.

        If it `may_fit`, what the judgement's effects and the movement need is added to them.
        """
        config = self.config
        valuer = self._valuer
        records = self.today.records
        projections = self.projections
        bases = (projections.gross, projections.by_layer, projections.reruns)
        reruns = Reruns(config, *bases, self.today.with_claims, may_fit)
        final = Step(config, valuer.best_estimates, reruns)
        tables, on_figures = of_projections.tables_of(valuer, records.engine)
        idle = idle_in_projection(records, self.methods, valuer.scope, config.valuation)
        notes = [*self.notes, *self.projections.notes, *idle, *on_figures]

        if config.judgement:
            with step("Working out what each judgement does"):
                effects = Effects(final, bool(config.projection.model))
                effects.refuse_idle_entries()
            tables["judgement"] = effects.table
            notes += self._on_judgement(effects, tables)
        if self.change:
            with step("Comparing with the previous run"):
                steps = Steps(final, self.change)
                moved = movement.movement_tables(steps, tables["claim_reserves"], records.buckets)
            tables |= moved.tables
            notes += moved.notes
            today = tables | {"notes": notes_table(notes)}
            notes += movement.parts_moved(self.change.previous, today, leading(self.methods).name)

        lead = SELECTED if config.judgement.select else leading(self.methods).name
        if self.saved:
            headline = "segment == 'all' and quantity == 'outstanding' and model == @lead"
            notes += self.saved.notes(tables["reserve"].query(headline)["estimate"].item())
        return tables | {"notes": notes_table(with_amounts(notes, tables, records.calendar, lead))}
