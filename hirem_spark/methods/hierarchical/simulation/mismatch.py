"""Refusing records that a stored model cannot value."""

from collections.abc import Sequence

from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError
from hirem_spark.methods.hierarchical.fitted_model import FittedModel

# How many of a model's segments a message lists.
_SEGMENTS_SHOWN = 10


def _refuse_missing_rules(model: FittedModel, histories: Sequence[History]) -> None:
    given = {history.name for history in histories}
    for name in model.histories:
        if name not in given:
            raise InputError(
                f"Model '{model.name}' uses the history covariate '{name}', whose rule is code and "
                "is never stored. Load the model in Python with "
                "HierarchicalModel.load(path, history=[...])."
            )


def _refuse_other_covariates(model: FittedModel, kinds: dict[str, str], with_ibnr: bool) -> None:
    if model.experience and "paid_to_date" not in kinds:
        raise InputError(
            f"Model '{model.name}' uses each claim's payments so far, which needs claim ids. "
            "Name them in input.records.columns.claim_id."
        )
    needed = dict(model.kinds)
    if with_ibnr:
        needed |= model.first_period_kinds
    outcomes = {layer.spec.name for layers in model.segments.values() for layer in layers}
    for name, kind in needed.items():
        if name in outcomes:
            continue
        if name not in kinds:
            raise InputError(
                f"Model '{model.name}' uses '{name}', which these claims lack. Add it to the input."
            )
        if kind != kinds[name]:
            raise InputError(
                f"Model '{model.name}' was fitted with '{name}' as {kind}, but here it is "
                f"{kinds[name]}. Use the same input.categorical as in the fit."
            )


def _refuse_new_segments(model: FittedModel, records: Records) -> None:
    known = ", ".join(list(model.segments)[:_SEGMENTS_SHOWN])
    for segment in records.triangles:
        if segment not in model.segments:
            raise InputError(
                f"Model '{model.name}' has no segment '{segment}'; it has {known}. Use the same "
                "segment_by, leave the segment out with input.filter, or fit again."
            )


def refuse_mismatch(
    model: FittedModel, records: Records, histories: Sequence[History], with_ibnr: bool
) -> None:
    """Stop unless the records have the model's calendar, covariates and segments."""
    records.calendar.shift_to(model.calendar)
    _refuse_missing_rules(model, histories)
    _refuse_other_covariates(model, records.kinds, with_ibnr)
    _refuse_new_segments(model, records)
