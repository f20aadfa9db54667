"""The `value` job: the stored projections, under another judgement or valuation."""

from typing import Any

from hirem_spark.config.loading import ConfigLike, plain_keys
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, start
from hirem_spark.workflows.stages import Stages
from hirem_spark.workflows.stored_run import stored_keys, with_stored_keys


def value(config: ConfigLike, *, output: Output = None, spark: Any = None) -> Results:
    """Value the projections in `output` again, under `judgement`, `valuation` and `previous`.

    It fits nothing, and gives the figures that `reserve` would. A change that needs a fit, such as
    another retention or an excluded claim, is refused.

    Parameters
    ----------
    config
        A YAML file, or a dict with the same keys. docs/reference/keys.md lists them.
    output
        The folder or URI of a `reserve` or `project` job, whose results are replaced.
    spark
        A session for the tables with a row per claim, if one machine cannot hold them. Without
        it, Spark starts only to reach a remote folder or `output_tables`.

    Returns
    -------
    Results
        The tables of the valuation, as `reserve` gives them.

    Raises
    ------
    InputError
        If the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> tail = {"tail_factor": [{"factor": 1.05, "reason": "The market's benchmark."}]}
    >>> hs.value(config | {"judgement": tail}, output="results")["judgement"]
    """
    keys = plain_keys(config, output=output)
    places = {key: place for key, place in keys.items() if key in ("output", "engine")}
    with start("value", Call(places, spark=spark)) as run:
        keys = with_stored_keys(keys, stored_keys(run.folder))
    with start("value", Call(keys, spark=spark)) as run:
        return Stages(run, "value").finish()
