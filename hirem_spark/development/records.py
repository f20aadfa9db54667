"""Development records: one row per claim and period, with the outcomes that layers can model.

Each claim also has a row for the first future period, its state. That row has the claim's status,
covariates and history, and no outcomes.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hirem_spark.config.input import Input
from hirem_spark.config.schema import Config
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.claim_bucket import ClaimBucket
from hirem_spark.development.history import BUILT_IN_HISTORY, add_history
from hirem_spark.development.ledger import Ledger
from hirem_spark.development.ready_made import ReadyMade
from hirem_spark.development.snapshots import LossRuns
from hirem_spark.frames import all_columns, column, empty_frame, starts_of_runs
from hirem_spark.inputs.columns import FILE, LABEL, OUTCOMES, ROW, TWINNED
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.labels import Labelling


def _no_rows(amount: str, labelling: Labelling) -> pd.DataFrame:
    """Stands in for the payments or case reserves of a bucket that has none."""
    types = {
        "claim_id": "category",
        "date": "int32",
        amount: "float64",
        FILE: "category",
        ROW: "int32",
    }
    return empty_frame(types | {LABEL + name: "category" for name in labelling.of_payments})


def _is_one_file(spec: Input) -> bool:
    """Whether a ledger's claims and payments are read from the same file."""
    if not spec.claims or not spec.payments or not spec.claims.path:
        return False
    return spec.claims.path == spec.payments.path


def open_bucket(
    tables: Mapping[str, pd.DataFrame], config: Config, labelling: Labelling
) -> ClaimBucket:
    """One bucket's parsed rows, checked."""
    spec = config.input
    assert spec is not None
    estimates = None
    if spec.case_reserves:
        estimates = tables.get("case_reserves", _no_rows("case_reserve", labelling))
    if spec.snapshots:
        return LossRuns(tables["snapshots"], estimates, spec, labelling)
    if spec.records:
        records = labelling.label_claims(tables["records"])
        return ReadyMade(records, config.models_and_members, spec)
    payments = tables.get("payments", _no_rows("amount", labelling))
    return Ledger(tables["claims"], payments, estimates, spec, labelling, _is_one_file(spec))


def build_records(book: ClaimBucket, calendar: Calendar, findings: Findings) -> pd.DataFrame:
    """A bucket's records at the evaluation date, with their history and all their outcomes."""
    records = book.develop(calendar, calendar.periods, findings)
    is_anonymous = isinstance(book, ReadyMade) and book.anonymous
    if not is_anonymous:
        records = add_history(records, BUILT_IN_HISTORY)

    ids = column(records, "claim_id")
    is_state = records["calendar_period"] > calendar.periods
    states = np.flatnonzero(is_state)
    is_further_part = ~starts_of_runs(ids.codes[states])
    findings.add_rows("claim_parts", states[is_further_part], ids)
    if "case_reserve" in records:
        unreserved = records["open"] & is_state & (records["case_reserve"] <= 0)
        findings.add_rows("no_case_reserve", np.flatnonzero(unreserved), ids)
    return with_outcomes(records)


def with_outcomes(records: pd.DataFrame) -> pd.DataFrame:
    """Add the outcomes that follow from `net_paid` and `open`. The outcomes come last."""
    net_paid = records["net_paid"].to_numpy()
    closed = records["open"].to_numpy() == 0
    columns = all_columns(records)

    # Ready-made records may bring their own.
    columns.setdefault("payment", (net_paid > 0).astype(np.int8))
    columns.setdefault("size", np.maximum(net_paid, 0))
    columns.setdefault("recovery_size", np.maximum(-net_paid, 0))
    columns.setdefault("recovery", (columns["recovery_size"] > 0).astype(np.int8))
    columns.setdefault("reopening", np.zeros(len(records), np.int8))

    if "closing_reserve" in columns and "case_reserve" in columns:
        closing = columns["closing_reserve"]
        # Nothing is incurred before the report, whatever the first estimate seen.
        opening = np.where(columns["dev"] == 1, 0, columns["case_reserve"])
        columns["reserved"] = (closing > 0).astype(np.int8)
        columns["incurred_change"] = net_paid + closing - opening
    for name in TWINNED:
        if name in columns:
            columns[f"closed_{name}"] = columns[name] * closed

    descriptions = [name for name in columns if name not in OUTCOMES]
    outcomes = [name for name in OUTCOMES if name in columns]
    ordered = {name: columns[name] for name in descriptions + outcomes}
    return pd.DataFrame(ordered, copy=False)
