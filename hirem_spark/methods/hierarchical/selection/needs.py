"""Refusing, before any work is done, a model that needs what the records do not have.

Throughout, `kinds` has the records' columns, each as "text" or "number".
"""

from collections.abc import Mapping, Sequence

from hirem_spark.config.layers import Layer
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.columns import EXPERIENCE, HISTORY, OUTCOMES

_CASE_RESERVE_COLUMNS = (
    "case_reserve",
    "own.reserve",
    "reserved",
    "closing_reserve",
    "incurred_change",
)
# The built-in columns that only some inputs give, and what it takes to have each.
_NEEDS = {
    "rep_month": "report dates, or a rep_month column in the records",
    "rep_delay": "occurrence dates",
    "payment_count": "a ledger of payments",
    **dict.fromkeys((*HISTORY, *EXPERIENCE), "claim ids"),
    **dict.fromkeys(_CASE_RESERVE_COLUMNS, "snapshots with `incurred`, or input.case_reserves"),
}


def check_covariates(covariates: Sequence[str], kinds: Mapping[str, str]) -> None:
    """Refuse a built-in covariate under input.covariates that this input cannot give."""
    for name in covariates:
        if name not in kinds:
            raise _lacking("input.covariates", name)


def check_layers(
    model: str, layers: Sequence[Layer], kinds: Mapping[str, str], covariates: Sequence[str]
) -> None:
    """Refuse layers whose outcome or inputs are not there. They may use the `covariates`."""
    known = [name for name in covariates if name in kinds]
    for layer in layers:
        _check_layer(f"Model '{model}', layer '{layer.name}'", layer, kinds, known)
        known.append(layer.name)


def _check_layer(place: str, layer: Layer, kinds: Mapping[str, str], known: list[str]) -> None:
    for name in (*layer.inputs, layer.name):
        if name in _NEEDS and name not in kinds:
            raise _lacking(place, name)

    if layer.name not in kinds or layer.name in known:
        outcomes = [name for name in OUTCOMES if name in kinds]
        raise InputError(
            f"{place}: the records have no such outcome. {suggest(layer.name, outcomes)}"
        )

    for name in layer.inputs:
        if name not in known:
            raise InputError(
                f"{place}: '{name}' is not in input.covariates, built in, or an earlier layer. "
                f"{suggest(name, known)}"
            )

    for number in (*layer.bins, layer.exposure, layer.offset):
        if number and kinds[number] == "text":
            raise InputError(
                f"{place}: '{number}' is text, but bins, exposures and offsets need numbers."
            )


def _lacking(place: str, name: str) -> InputError:
    return InputError(f"{place}: '{name}' needs {_NEEDS[name]}, which the input does not have.")
