"""The `fit` job: the second stage of a reserve."""

from typing import Any

from hirem_spark.config.loading import ConfigLike
from hirem_spark.engines.base import Table
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, by_source, start
from hirem_spark.workflows.stages import Stages, refuse_stored_model


def fit(
    config: ConfigLike,
    *,
    output: Output = None,
    spark: Any = None,
    claims: Table | None = None,
    payments: Table | None = None,
    case_reserves: Table | None = None,
    snapshots: Table | None = None,
    records: Table | None = None,
    triangles: Table | None = None,
    premium: Table | None = None,
) -> Results:
    """Fit the models on the records that are stored in `output`.

    Without an output, or given DataFrames, it builds the records first.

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
    claims, payments, case_reserves, snapshots, records, triangles, premium
        pandas or Spark DataFrames, in place of the paths under `input`.

    Returns
    -------
    Results
        The tables about the fits, such as `layers` and `coefficients`, and the fitted `models`.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> fitted = hs.fit("reserve.yaml")
    >>> fitted.models["auto"].summary()
    """
    frames = by_source(claims, payments, case_reserves, snapshots, records, triangles, premium)
    call = Call(config, output, spark, frames)
    with start("fit", call) as run:
        refuse_stored_model(run)
        has_stored_records = run.folder and not run.frames
        stages = Stages(run, "fit") if has_stored_records else Stages(run, "records", "fit")
        stages.get_records()
        stages.fit()
        return stages.finish()
