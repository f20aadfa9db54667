"""The stages of a reserve: `records`, `fit` and `project`. A job does one of them, or several."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from hirem_spark.config.idle import idle_settings
from hirem_spark.config.judgement import SELECTED
from hirem_spark.development.building.aggregates import TriangleData
from hirem_spark.development.building.read import read_input
from hirem_spark.development.building.records import records_at
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, notes_table
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.interface import ReservingMethod, leading, stored_among
from hirem_spark.methods.registry import read_method
from hirem_spark.model import HierarchicalModel
from hirem_spark.pipeline import judgement
from hirem_spark.pipeline.amounts import with_amounts
from hirem_spark.pipeline.fit import fit_methods, fit_notes, fit_tables
from hirem_spark.pipeline.movement import comparing
from hirem_spark.pipeline.movement.same_book import BookChange
from hirem_spark.pipeline.project import project, projection_table_names, whole_scope
from hirem_spark.pipeline.refusals import refuse_before_fit
from hirem_spark.progress import step
from hirem_spark.reports.charts import benchmark_of
from hirem_spark.storage.mlflow_runs.entry import Entry, safe_name
from hirem_spark.storage.overlap import first_holding
from hirem_spark.storage.stored_records import describe, load_records
from hirem_spark.workflows.metrics import (
    bias_factor_metrics,
    blend_metrics,
    reserve_metrics,
    review_metrics,
)
from hirem_spark.workflows.previous import load_previous, refuse_losing_previous
from hirem_spark.workflows.publishing import Publication, Stage, publish
from hirem_spark.workflows.report_files import BY_CLAIM, REPORT, WORKBOOK, write_reserve_files
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import CONFIG_FILE, Run
from hirem_spark.workflows.stamps import fit_stamp, records_stamp
from hirem_spark.workflows.texts import pinned_yaml

# What each stage may write to the output folder, in the order of the stages.
_ENTRIES = {
    "records": (
        *("records", "claim_states", "triangles", "premium"),
        *("data_checks", "reconciliation", "notes"),
    ),
    "fit": (*fit_tables([]), "models", "pinned.yaml", "notes"),
    "project": (
        *projection_table_names(),
        *comparing.TABLES,
        judgement.TABLE,
        REPORT,
        WORKBOOK,
        "notes",
    ),
}


def _model_file(method: ReservingMethod) -> str:
    return f"models/{safe_name(method.name)}.json"


def refuse_stored_model(run: Run) -> None:
    """For the jobs that fit their own."""
    if run.config.projection.model:
        raise InputError(
            f"projection.model is for the `project` job; `{run.job}` fits its own. "
            "Remove it, or run `project`."
        )


class Stages:
    """The stages that one job does. What they need of earlier ones is in the output folder."""

    records: Records

    def __init__(self, run: Run, *names: str) -> None:
        """Checks that their results can be written, before the work on them starts."""
        self.run = run
        self.names = names
        self.methods: Sequence[ReservingMethod] = []
        written = [entry for name in names for entry in _ENTRIES[name]]
        removed = run.folder.entries(self._outdated()) if run.folder else set()
        if "project" not in names:
            refuse_losing_previous(run)
        run.will_write(written, removed)
        self.previous = load_previous(run) if "project" in names else None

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

    def _keep_stored_years(self) -> None:
        """Records that were stored without an `accident_year_end` keep the years that they had."""
        run = self.run
        assert run.folder is not None
        stored = run.folder.path / CONFIG_FILE
        if "accident_year_end" in run.config.model_fields_set or not stored.exists():
            return
        if "accident_year_end" not in yaml.safe_load(stored.read_bytes()):
            run.config = run.config.model_copy(update={"accident_year_end": None})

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
        self._keep_stored_years()
        facts = self._stored_facts("records", records_stamp(run.config))
        engine = run.engine
        with step("Reading the stored records"):
            self.records = load_records(engine, run.config, run.folder.path, facts)
            if self.records.has_claims:
                self.records = replace(self.records, parts=engine.keep(self.records.parts))

    def fit(self) -> None:
        """Fit the run's methods on the records."""
        methods = self.run.methods
        names = ", ".join(method.name for method in stored_among(methods))
        book = self.book
        with step(f"Fitting {names}") if names else nullcontext():
            self.methods = fit_methods(book.to_fit, methods)

    @cached_property
    def _change(self) -> BookChange | None:
        return BookChange(self.records, self.previous) if self.previous else None

    @cached_property
    def book(self) -> JudgedBook:
        """The records under the judgement. With it comes every refusal that needs no fit."""
        config = self.run.config
        prices_at = judgement.prices_of_stored(config, self.methods)
        book = JudgedBook(self.records, config.judgement, prices_at)
        scope = whole_scope(self.records, config.projection)
        refuse_before_fit(book, self.methods or self.run.methods, scope, self._change)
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

    def finish(self) -> Results:
        """Project, if that is among the stages. Then write and log the stages' results."""
        records = self.records
        calendar = records.calendar
        entry = Entry(f"{self.run.job} at {calendar.label}")
        entry.tags["input.fingerprint"] = records.fingerprint
        self._publication = Publication(entry)
        self._tables: dict[str, Table] = {}
        self._notes = [
            *idle_settings(self.run.config, self.run.job),
            *records.notes,
            *fit_notes(self.methods),
        ]
        if "project" in self.names:
            self._add_projection()
        if "fit" in self.names:
            self._add_fits()
        if "records" in self.names:
            self._add_records()
        self._tables["notes"] = notes_table(self._notes)
        return self._publish()

    def _add_projection(self) -> None:
        records = self.records
        settings = self.run.config.projection
        scope = whole_scope(records, settings)
        with step(f"Projecting {settings.paths:,} paths"):
            projected = project(self.book, self.methods, scope)
        self._tables |= projected.tables
        self._notes += projected.notes
        self._notes += judgement.notes_on_stored(records, self.methods)
        if self.book.judgement:
            with step("Working out what each judgement does"):
                walk = judgement.Walk(self.book, self.methods, scope, projected)
                self._tables[judgement.TABLE] = walk.table()
            self._notes += walk.notes(self._tables[judgement.TABLE])
        if self._change:
            with step("Comparing with the previous run"):
                moved = comparing.compare(self._change, self.methods, projected.tables)
            self._tables |= moved.tables
            self._notes += moved.notes
        self._publication.entry.metrics += reserve_metrics(self._tables["reserve"])
        self._publication.entry.metrics += review_metrics(self._tables)
        lead = SELECTED if self.book.judgement.select else leading(self.methods).name
        self._notes = with_amounts(self._notes, self._tables, records.calendar, lead)
        if "blend" in self._tables:
            self._publication.entry.metrics += blend_metrics(self._tables["blend"])
        self._publication.stages["project"] = Stage(_ENTRIES["project"])
        self._publication.report = self._write_report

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

    def _write_report(self, target: Path) -> None:
        """Tables with a row per claim, and those of earlier stages, are read from the folder."""
        folder = self.run.folder
        assert folder is not None
        given = {name: table for name, table in self._tables.items() if name not in BY_CLAIM}
        given |= fit_tables(self.methods)
        stored = {}
        for name in (*self._tables, *_ENTRIES["records"]):
            if name in self._tables and name not in given:
                stored[name] = folder.fresh / name
            elif (
                name not in given and "records" not in self.names and (folder.path / name).is_dir()
            ):
                stored[name] = folder.path / name
        heading = self.records.heading()
        write_reserve_files(target, stored, given, heading, self.run.config, self.methods)

    def _publish(self) -> Results:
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
            _records=records,
            _methods=list(self.methods),
            _benchmark=benchmark_of(self.methods),
        )
        publish(run, results, publication)
        if run.folder and run.engine.reaches(run.folder.path):
            # Spark's scratch files go with the run, so later calls read what was stored.
            facts = describe(records)
            results._records = load_records(run.engine, records.config, run.folder.path, facts)
        return results
