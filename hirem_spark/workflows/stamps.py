"""What stored work depends on, by which a later stage or attempt knows it again."""

from collections.abc import Sequence

from hirem_spark.config.base import stamp
from hirem_spark.config.schema import Config
from hirem_spark.development.portfolio import Records
from hirem_spark.inputs.sources import own_layers
from hirem_spark.methods.interface import ReservingMethod, stored_among
from hirem_spark.storage.mlflow_runs.entry import library_versions

# These say where a job runs and writes, and change no result.
_IDLE_KEYS = {"output", "output_tables", "tracking", "engine", "cores", "report"}


def records_stamp(config: Config) -> str:
    """Defaults are left out, so that a stamp outlives the addition of new keys."""
    keys = {"input", "evaluation_date", "evaluation_period", "period", "segment_by"}
    if config.input and (config.input.premium or config.input.triangles):
        keys.add("accident_year_end")
    own_outcomes = [(layer.name, layer.role) for layer in own_layers(config)]
    return stamp(config.model_dump(include=keys, exclude_defaults=True), own_outcomes)


def fit_stamp(records: Records, methods: Sequence[ReservingMethod]) -> str:
    by_name = {spec.name: spec for spec in records.config.models}
    specs = [by_name[method.name] for method in stored_among(methods)]
    entries = [spec.model_dump(exclude_defaults=True) for spec in specs]
    of_records = records_stamp(records.config)
    values = [of_records, records.fingerprint, entries, records.max_development]
    if of_fits := records.config.judgement.of_fits:
        judged = [placed.entry.acting_keys() for placed in of_fits.entries()]
        values += [judged, records.config.accident_year_end]
    return stamp(*values)


def progress_stamp(config: Config, fingerprint: str) -> str:
    """A digest of all that the finished parts of a job depend on."""
    keys = config.model_dump(mode="json", exclude=_IDLE_KEYS, exclude_defaults=True)
    return stamp(keys, fingerprint, library_versions())
