"""Refusing records that a stored model cannot value."""

from collections.abc import Sequence

from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError
from hirem_spark.methods.fitted_on import refuse_new_segments, refuse_other_covariates
from hirem_spark.methods.hierarchical.fitted_model import FittedModel


def _refuse_missing_rules(model: FittedModel, histories: Sequence[History]) -> None:
    given = {history.name for history in histories}
    for name in model.histories:
        if name not in given:
            raise InputError(
                f"Model '{model.name}' uses the history covariate '{name}', whose rule is code and "
                "is never stored. Load the model in Python with "
                "HierarchicalModel.load(path, history=[...])."
            )


def _refuse_other_covariates(model: FittedModel, records: Records, with_ibnr: bool) -> None:
    if model.experience and "paid_to_date" not in records.kinds:
        raise InputError(
            f"Model '{model.name}' uses each claim's payments so far, which needs claim ids. "
            "Name them in input.records.columns.claim_id."
        )
    needed = dict(model.kinds)
    if with_ibnr:
        needed |= model.first_period_kinds
    outcomes = {layer.spec.name for layers in model.segments.values() for layer in layers}
    needed = {name: kind for name, kind in needed.items() if name not in outcomes}
    refuse_other_covariates(model.name, needed, records)


def refuse_mismatch(
    model: FittedModel, records: Records, histories: Sequence[History], with_ibnr: bool
) -> None:
    """Stop unless the records have the model's calendar, covariates and segments."""
    records.calendar.shift_to(model.calendar)
    _refuse_missing_rules(model, histories)
    _refuse_other_covariates(model, records, with_ibnr)
    refuse_new_segments(model.name, model.segments, records)
