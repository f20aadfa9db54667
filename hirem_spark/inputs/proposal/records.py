"""The configuration for ready-made development records.

They hold only small whole numbers, so names must tell.
"""

import re

import numpy as np

from hirem_spark.inputs.proposal.covariates import Outcomes, add_covariates
from hirem_spark.inputs.proposal.draft import Draft, Setting
from hirem_spark.inputs.proposal.entries import source_entry
from hirem_spark.inputs.proposal.exports import Export
from hirem_spark.inputs.proposal.fields import Field
from hirem_spark.inputs.proposal.names import words

_NAMES = {
    "rep_period": r"rep(ort(ing)?)? (period|year)",
    "dev": r"dev(elopment)?( period| year| months?| lag)?",
    "rep_month": r"rep(ort(ing)?)? month",
    "settlement": r"settle\w*|close\w*",
    "payment": r"payment",
    "size": r"size|amount|paid",
}


def _roles(export: Export) -> dict[str, Field]:
    ids = [field for field in export.fields if field.suggests("claim_id")]
    roles = {"claim_id": ids[0]} if ids else {}
    for key, pattern in _NAMES.items():
        named = [field for field in export.fields if re.fullmatch(pattern, words(field.name))]
        named = [field for field in named if field.as_numbers or key in ("settlement", "payment")]
        if named:
            roles[key] = named[0]
    return roles


def records_draft(export: Export) -> Draft | None:
    """A draft if the export has reporting and development periods, and no dates."""
    roles = _roles(export)
    own_dates = [
        field
        for field in export.fields
        if field.is_surely_a_date and not field.name.endswith("period_end")
    ]
    if own_dates or not {"rep_period", "dev"} <= roles.keys():
        return None
    draft = Draft()
    draft.input["records"] = source_entry(
        export, {key: Setting(field.name) for key, field in roles.items()}
    )
    candidates = [field for field in export.fields if field not in roles.values()]
    add_covariates(draft, candidates, None, Outcomes([]), may_change=True)
    last = int(np.nanmax(roles["rep_period"].numbers))
    draft.top["evaluation_period"] = Setting(last, check="the last reporting period.")
    return draft
