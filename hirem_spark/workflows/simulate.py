"""The `simulate` job: a portfolio from the simulation machine, as a ledger."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from hirem_spark.config.base import stamp
from hirem_spark.config.loading import ConfigLike
from hirem_spark.config.simulation import Simulated
from hirem_spark.engines.base import Engine, Key, Part, Table
from hirem_spark.errors import InputError
from hirem_spark.frames import pack
from hirem_spark.inputs.simulation import blocks, event_start, simulate_block
from hirem_spark.progress import step
from hirem_spark.storage.mlflow_runs.entry import Entry
from hirem_spark.workflows.publishing import Publication, Stage, publish
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, start

_CLAIMS = {
    "claim_id": pa.string(),
    "occurrence_date": pa.date32(),
    "report_date": pa.date32(),
    "settlement_date": pa.date32(),
    "type": pa.string(),
    "hidden": pa.string(),
    "extreme_event": pa.string(),
}
_PAYMENTS = {"claim_id": pa.string(), "date": pa.date32(), "amount": pa.float64()}
_SCHEMAS = {"claims": pa.schema(_CLAIMS), "payments": pa.schema(_PAYMENTS)}


def _block(spec: Simulated, key: Key, _: dict[str, pd.DataFrame]) -> Iterator[Part]:
    for name, table in simulate_block(spec, key[0]).items():
        yield key, name, table.to_pandas()


def _tables(engine: Engine, spec: Simulated) -> dict[str, Table]:
    count = blocks(spec)
    numbers = engine.send(((block,), "block", pack(block)) for block in range(count))
    parts = engine.keep(engine.group(numbers, partial(_block, spec), count))
    tables = {}
    for name, schema in _SCHEMAS.items():
        tables[name] = engine.table(engine.select(parts, name), schema, pd.DataFrame)
    return tables


def _heading(spec: Simulated) -> str:
    heading = f"Simulated {spec.claims:,} occurrences ({spec.scenario})."
    heading += f" Those reported from {spec.parameters.first_report} on are kept."
    if event := event_start(spec):
        heading += f" The extreme event starts on {event}."
    return heading


def simulate(config: ConfigLike, *, output: Output = None, spark: Any = None) -> Results:
    """Draw a portfolio from the paper's simulation machine, as `input.simulated` describes it.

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

    Returns
    -------
    Results
        The tables `claims` and `payments`, with their whole run-off.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> book = hs.simulate({"input": {"simulated": {"scenario": "claim_mix", "claims": 3000}}})
    >>> book["claims"]
    """
    call = Call(config, output, spark)
    with start("simulate", call) as run:
        spec = run.config.input.simulated if run.config.input else None
        if spec is None:
            raise InputError(
                "Configuration: the simulate job needs input.simulated, such as "
                "{scenario: baseline}."
            )
        run.will_write(_SCHEMAS)
        engine = run.engine
        with step(f"Simulating {spec.claims:,} claims"):
            results = Results(_tables(engine, spec), _heading(spec))
        entry = Entry(f"simulate {spec.scenario}")
        entry.tags["input.fingerprint"] = stamp(spec.model_dump())
        return publish(run, results, Publication(entry, {"simulate": Stage(_SCHEMAS)}))
