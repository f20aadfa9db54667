"""The `records` job: the first stage of a reserve."""

from typing import Any

from hirem_spark.config.loading import ConfigLike
from hirem_spark.engines.base import Table
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, by_source, start
from hirem_spark.workflows.stages import Stages


def records(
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
    """Check the input, and build the development records and triangles.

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
        The tables `records`, `claim_states`, `triangles`, `data_checks` and `reconciliation`.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> records = hs.records("reserve.yaml")
    >>> records["reconciliation"]
    """
    frames = by_source(claims, payments, case_reserves, snapshots, records, triangles, premium)
    call = Call(config, output, spark, frames)
    with start("records", call) as run:
        stages = Stages(run, "records")
        stages.get_records()
        return stages.finish()
