"""The main job: from the input to the reserve."""

from collections.abc import Sequence
from typing import Any

from hirem_spark.config.loading import ConfigLike
from hirem_spark.engines.base import Table
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, by_source, start
from hirem_spark.workflows.stages import Stages, refuse_stored_model


def reserve(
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
    """Estimate what is still owed: build the records, fit the models and project them.

    The input is a ledger (`claims` with `payments`), loss runs (`snapshots`), ready-made
    `records` or `triangles`. A ledger's claims have `claim_id`, `report_date`, `settlement_date`
    (empty while open) and, for IBNR, `occurrence_date`. Its payments have `claim_id`, `date` and
    `amount`. For other names, or for files, `hirem_spark.init` writes a configuration.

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
        The tables by name. `reserve` has each model's estimate and range; see also `cash_flows`,
        `claim_reserves`, `triangles` and `notes`.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> import hirem_spark as hs
    >>> book = hs.simulate({"input": {"simulated": {"claims": 3000}}, "engine": "local"})
    >>> config = {"input": {"covariates": ["type"]}, "evaluation_date": "2016-12-31"}
    >>> config["engine"] = "local"
    >>> results = hs.reserve(config, claims=book["claims"], payments=book["payments"])
    >>> results["reserve"].query("quantity == 'outstanding'")
    """
    frames = by_source(claims, payments, case_reserves, snapshots, records, triangles, premium)
    call = Call(config, output, spark, frames, methods=methods)
    with start("reserve", call) as run:
        refuse_stored_model(run)
        stages = Stages(run, "records", "fit", "project", "value")
        stages.get_records()
        stages.fit()
        return stages.finish()
