"""The stages of a reserve: `records`, `fit`, `project` and `value`. A job does some of them."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from hirem_spark.config.idle import idle_settings
from hirem_spark.development.building.aggregates import TriangleData
from hirem_spark.development.building.read import read_input
from hirem_spark.development.building.records import records_at
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, Note, notes_table
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.judgement.notes import notes_before_fit
from hirem_spark.judgement.reruns import Rerunner, prices_of_stored
from hirem_spark.methods.fitting import fit_notes, fit_tables
from hirem_spark.methods.interface import FitOptions, ReservingMethod, stored_among
from hirem_spark.methods.registry import read_method
from hirem_spark.methods.scope import Scope
from hirem_spark.model import HierarchicalModel
from hirem_spark.progress import step
from hirem_spark.reports.charts import benchmark_of
from hirem_spark.storage import stored_projections
from hirem_spark.storage.checkpoints import Checkpoints
from hirem_spark.storage.mlflow_runs.entry import Entry, safe_name
from hirem_spark.storage.overlap import first_holding
from hirem_spark.storage.stored_records import describe, described_records, with_parts
from hirem_spark.tables import large_claims
from hirem_spark.valuation.movement.same_book import BookChange
from hirem_spark.workflows import projecting, valuing
from hirem_spark.workflows.metrics import (
    bias_factor_metrics,
    blend_metrics,
    reserve_metrics,
    review_metrics,
)
from hirem_spark.workflows.previous import load_previous, refuse_losing_previous
from hirem_spark.workflows.publishing import Publication, Stage, publish
from hirem_spark.workflows.refusals import refuse_before_fit
from hirem_spark.workflows.report_files import (
    BY_CLAIM,
    REPORT,
    TECHNICAL_PAGE,
    WORKBOOK,
    write_reserve_files,
)
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Run
from hirem_spark.workflows.saved_workbook import Saved, with_workbook
from hirem_spark.workflows.stamps import fit_stamp, progress_stamp, records_stamp
from hirem_spark.workflows.stored_run import projected_keys, stored_run
from hirem_spark.workflows.texts import pinned_yaml
from hirem_spark.workflows.valuing import ProjectedRun, Today

# What each stage may write to the output folder, in the order of the stages.
_ENTRIES = {
    "records": (
        *("records", "claim_states", "triangles", "premium"),
        *("data_checks", "reconciliation", "notes"),
    ),
    "fit": (*fit_tables([]), "models", "pinned.yaml", "notes"),
    "project": (stored_projections.FOLDER, *projecting.NAMES),
    "value": (*valuing.NAMES, REPORT, TECHNICAL_PAGE, WORKBOOK),
}


def _model_file(method: ReservingMethod) -> str:
    return f"models/{safe_name(method.name)}.json"


def refuse_stored_model(run: Run) -> None:
    """Stop if `projection.model` is given to a job that fits its own models."""
    if run.config.projection.model:
        raise InputError(
            f"projection.model is for the `project` job; `{run.job}` fits its own. "
            "Remove it, or run `project`."
        )


class Stages:
    """The stages that one job does. What they need of earlier ones is in the output folder."""

    records: Records

    def __init__(self, run: Run, *names: str) -> None:
        """Check that the results can be written, before the work on them starts."""
        self.run = run
        self.names = names
        self.methods: Sequence[ReservingMethod] = []
        self._tables: dict[str, Table] = {}
        self._saved: Saved | None = None
        written = [entry for name in names for entry in _ENTRIES[name]]
        removed = run.folder.entries(self._outdated()) if run.folder else set()
        if "value" not in names:
            refuse_losing_previous(run)
        run.will_write(written, removed)
        self.previous = load_previous(run) if "value" in names else None

    def _outdated(self) -> list[str]:
        """The later stages in the folder. The fit of a model that is being applied stays."""
        in_order = list(_ENTRIES)
        later = in_order[in_order.index(self.names[0]) :]
        outdated = [name for name in later if name not in self.names]
        folder = self.run.folder
        if "fit" in outdated and folder:
            applies_own_fit = first_holding([folder.path], self.run.stored_model_places())
            if applies_own_fit:
                outdated.remove("fit")
        return outdated

    def _stored_facts(self, stage: str, expected_stamp: str) -> dict[str, Any]:
        folder = self.run.folder
        assert folder is not None
        facts = folder.stages.get(stage)
        if facts is None:
            raise InputError(
                f"{folder.path} holds no results of the `{stage}` job. Run it first, with the "
                "same output."
            )
        if facts["stamp"] != expected_stamp:
            raise InputError(
                f"The `{stage}` results in {folder.path} come from another configuration or "
                f"input. Run `{stage}` again."
            )
        return dict(facts)

    def get_records(self) -> None:
        """Build the records or, if that is not among the stages, read the stored ones."""
        run = self.run
        if "records" in self.names:
            run.check_inputs()
            engine = run.engine
            if run.config.input and run.config.input.triangles:
                with step("Reading the triangles"):
                    given = TriangleData.read(engine, run.config, run.frames)
                    self.records = given.records(given.calendar())
                return
            with step("Reading the input"):
                data = read_input(engine, run.config, run.frames)
            with step("Building records and triangles"):
                self.records = records_at(data, data.calendar())
            return
        assert run.folder is not None
        run.keep_stored_years()
        facts = self._stored_facts("records", records_stamp(run.config))
        engine = run.engine
        with step("Reading the stored records"):
            described = described_records(engine, run.config, run.folder.path, facts)
            self.records = with_parts(described, run.folder.path)
            if self.records.has_claims:
                self.records = replace(self.records, parts=engine.keep(self.records.parts))

    def fit(self) -> None:
        """Fit the run's methods on the records."""
        methods = self.run.methods
        names = ", ".join(method.name for method in stored_among(methods))
        book = self.book
        with step(f"Fitting {names}") if names else nullcontext():
            self.methods = book.fit(methods, FitOptions(finished=self._finished))

    @cached_property
    def _finished(self) -> Checkpoints | None:
        """Give the store of the segments that an earlier attempt at this job has fitted.

        Each is known by its own records, so the input may have been mended or filtered since.
        """
        if self.run.folder is None or "fit" not in self.names:
            return None
        without_input = self.run.config.model_copy(update={"input": None})
        return self.run.checkpoints(progress_stamp(without_input, fingerprint=""))

    @cached_property
    def _change(self) -> BookChange | None:
        today = Today(self.records)
        return today.beside(self.previous, self.records.book) if self.previous else None

    def _read_workbook(self) -> None:
        run = self.run
        run.config, self._saved = with_workbook(run.config, self.records, run.locate)

    @cached_property
    def book(self) -> JudgedBook:
        """Apply the judgement to the records, and run every check that needs no fit."""
        self._read_workbook()
        config = self.run.config
        book = JudgedBook(self.records, config.judgement, prices_of_stored(config, self.methods))
        methods = self.methods or self.run.methods
        scope = Scope.whole(config, self.records.calendar)
        refuse_before_fit(book, methods, scope, config.valuation, self._change)
        return book

    def read_fits(self) -> None:
        """Take the fits that the `fit` job stored."""
        run = self.run
        assert run.folder is not None
        fitted = {}
        for method in stored_among(run.methods):
            self._stored_facts("fit", fit_stamp(self.records, run.methods))
            fitted[method.name] = read_method(run.folder.path / _model_file(method))
        self.methods = [fitted.get(method.name, method) for method in run.methods]

    def _notes(self) -> list[Note]:
        """Collect the notes on the settings, the input and the fits."""
        idle = idle_settings(self.run.config, self.run.job)
        return [*idle, *self.records.notes, *fit_notes(self.methods)]

    def _project(self) -> ProjectedRun:
        book = self.book
        config = self.run.config
        scope = Scope.whole(config, self.records.calendar)
        with step(f"Projecting {config.projection.paths:,} paths"):
            treaty = config.valuation.reinsurance
            reruns = Rerunner(config, self.methods, self.records).for_effects()
            projections, self._tables = projecting.project_book(
                book, self.methods, scope, treaty, reruns
            )
        self._tables[large_claims.NAME] = large_claims.large_claims_table(
            book.capped.widest_capping(self.methods)
        )
        projections.notes.extend(notes_before_fit(book, self.methods, config))
        today = Today(self.records)
        return ProjectedRun(config, projections, today, self._notes(), self._change, self._saved)

    def _take_stored_projections(self) -> ProjectedRun:
        with step("Reading the stored projections"):
            projections, today = stored_run(self.run)
        self.records = today.records
        self.methods = projections.gross.methods
        self._read_workbook()
        notes = self._notes()
        projected = ProjectedRun(self.run.config, projections, today, notes, saved=self._saved)
        projected = projected.against(self.previous)
        projected.refuse_what_cannot_be_valued()
        return projected

    def finish(self) -> Results:
        """Project and value, if those are among the stages. Then write and log the results."""
        projected = None
        if "value" in self.names:
            is_new = "project" in self.names
            projected = self._project() if is_new else self._take_stored_projections()
            self._tables = projected.tables(may_fit=is_new) | self._tables
        else:
            self._tables["notes"] = notes_table(self._notes())

        entry = Entry(f"{self.run.job} at {self.records.calendar.label}")
        entry.tags["input.fingerprint"] = self.records.fingerprint
        self._publication = Publication(entry)
        if projected:
            self._add_valuation(projected)
        if "fit" in self.names:
            self._add_fits()
        if "records" in self.names:
            self._add_records()
        self._tables["notes"] = self._tables.pop("notes")
        return self._publish(projected)

    def _add_valuation(self, projected: ProjectedRun) -> None:
        publication = self._publication
        publication.entry.metrics += reserve_metrics(self._tables["reserve"])
        publication.entry.metrics += review_metrics(self._tables)
        if "blend" in self._tables:
            publication.entry.metrics += blend_metrics(self._tables["blend"])
        publication.stages["value"] = Stage(_ENTRIES["value"])
        publication.report = partial(self._write_report, projected)
        if "project" in self.names:
            facts = {"config": projected_keys(self.run.config)}
            publication.stages["project"] = Stage(_ENTRIES["project"], facts)
            publication.projections = projected.projections
        if "records" not in self.names:
            # With these, a later run can name this one's MLflow run as `previous`.
            publication.kept_tables = ["triangles", *["claim_states"] * self.records.has_claims]
            publication.kept_files = ["models"]

    def _add_fits(self) -> None:
        publication = self._publication
        self._tables |= fit_tables(self.methods)
        publication.entry.metrics += bias_factor_metrics(self._tables["bias_factors"])
        for method in stored_among(self.methods):
            text = method.to_text()
            publication.entry.models[safe_name(method.name)] = text
            publication.files[_model_file(method)] = text
        publication.files["pinned.yaml"] = pinned_yaml(self.methods)
        facts = {"stamp": fit_stamp(self.records, self.methods)}
        publication.stages["fit"] = Stage(_ENTRIES["fit"], facts)

    def _add_records(self) -> None:
        self._tables |= self.records.tables()
        facts = {"stamp": records_stamp(self.run.config), **describe(self.records)}
        self._publication.stages["records"] = Stage(_ENTRIES["records"], facts)

    def _write_report(self, projected: ProjectedRun, target: Path) -> None:
        """Write the report. Tables by claim and of earlier stages are read from the folder."""
        folder = self.run.folder
        assert folder is not None
        given = {name: table for name, table in self._tables.items() if name not in BY_CLAIM}
        if "fit" not in self.names:
            given |= fit_tables(self.methods)
        kept = folder.entries(set(_ENTRIES) - set(self.names))
        stored = {}
        for name in (*self._tables, *_ENTRIES["records"], *projecting.NAMES):
            if name in self._tables and name not in given:
                stored[name] = folder.fresh / name
            elif name not in given and name in kept:
                stored[name] = folder.path / name
        write_reserve_files(target, stored, given, projected)

    def _publish(self, projected: ProjectedRun | None) -> Results:
        run = self.run
        records = self.records
        calendar = records.calendar
        publication = self._publication
        publication.outdated = {name: Stage(_ENTRIES[name]) for name in self._outdated()}
        when = "evaluation_date" if calendar.dated else "evaluation_period"
        publication.resolved[when] = calendar.to_json()["evaluation"]
        publication.resolved["period"] = calendar.period
        publication.resolved["max_development"] = records.max_development

        results = Results(
            self._tables,
            records.heading(),
            models=HierarchicalModel._among(self.methods),
            _records=records if records.parts is not None or not records.has_claims else None,
            _projected=projected,
            _methods=list(self.methods),
            _benchmark=benchmark_of(self.methods),
        )
        publish(run, results, publication)
        if self._finished:
            self._finished.clear()
        if run.folder and run.engine.reaches(run.folder.path):
            # Spark's scratch files go with the run, so later calls read what was stored.
            folder = run.folder.path
            if results._records:
                results._records = with_parts(records, folder)
            if projected and "project" in self.names:
                projections = stored_projections.with_stored_claims(
                    projected.projections, folder, run.engine
                )
                today = Today(records, folder)
                results._projected = replace(projected, projections=projections, today=today)
        return results
