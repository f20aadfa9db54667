"""The `project` job: the projection and valuation of a reserve, or of stored models on new data."""

from collections.abc import Sequence
from typing import Any

from hirem_spark.config.loading import ConfigLike
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError
from hirem_spark.methods.interface import ReservingMethod, StoredMethod
from hirem_spark.storage.stored_methods import load_methods
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, Run, by_source, start
from hirem_spark.workflows.stages import Stages


def _apply_stored_methods(run: Run) -> Results:
    stages = Stages(run, "records", "project", "value")
    stored: list[StoredMethod] = []
    for location in run.config.projection.model:
        stored += load_methods(location, run.tracking, run.locate)
    run.apply(stored)
    stages.methods = run.methods
    stages.get_records()
    return stages.finish()


def project(
    config: ConfigLike,
    *,
    output: Output = None,
    spark: Any = None,
    methods: Sequence[ReservingMethod] = (),
    claims: Table | None = None,
    payments: Table | None = None,
    case_reserves: Table | None = None,
    snapshots: Table | None = None,
    records: Table | None = None,
    triangles: Table | None = None,
    premium: Table | None = None,
) -> Results:
    """Project the records and models that are stored in `output`.

    With `projection.model` in the configuration, it applies those models to the input instead.

    Parameters
    ----------
    config
        A YAML file, or a dict with the same keys. docs/reference/keys.md lists them.
    output
        A folder or URI for the results. Nothing is written unless it is given here or in
        `config`.
    spark
        The session to run on. By default the active one, or a new local one. `engine: local` in
        `config` runs without Spark.
    methods
        Methods of your own, such as a `TriangleMethod`, to run beside those under `models`.
    claims, payments, case_reserves, snapshots, records, triangles, premium
        pandas or Spark DataFrames, in place of the paths under `input`.

    Returns
    -------
    Results
        The tables of the projection and its valuation, as `reserve` gives them.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> stored = {"model": "results/models/auto.json"}
    >>> later = config | {"evaluation_date": "2017-12-31", "projection": stored}
    >>> hs.project(later, claims=book["claims"], payments=book["payments"])["reserve"]
    """
    frames = by_source(claims, payments, case_reserves, snapshots, records, triangles, premium)
    call = Call(config, output, spark, frames, methods=methods)
    with start("project", call) as run:
        if run.config.projection.model:
            return _apply_stored_methods(run)
        if run.folder is None or run.frames:
            raise InputError(
                "`project` needs the output of `fit` or, for new data, a model in projection.model."
            )
        stages = Stages(run, "project", "value")
        stages.get_records()
        stages.read_fits()
        return stages.finish()
