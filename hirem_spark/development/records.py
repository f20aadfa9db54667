"""Development records: one row per claim and period, with the outcomes that layers can model.

Each claim also has a row for the first future period, its state: status, covariates and history, no outcomes.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.history import BUILT_IN_HISTORY, add_history
from hirem_spark.development.ledger import Ledger
from hirem_spark.development.ready_made import ReadyMade
from hirem_spark.development.snapshots import LossRuns
from hirem_spark.frames import column, constant_text
from hirem_spark.inputs.columns import OUTCOMES


def open_book(tables: Mapping[str, pd.DataFrame], config: Config) -> Book:
    assert config.input is not None
    if config.input.snapshots:
        return LossRuns(tables["snapshots"], config.input.snapshots.closed)
    if config.input.records:
        return ReadyMade(tables["records"], config.models)
    no_payments = pd.DataFrame({"claim_id": constant_text("", 0), "date": np.zeros(0, np.int32), "amount": np.zeros(0)})
    return Ledger(tables["claims"], tables.get("payments", no_payments))


def build_records(book: Book, calendar: Calendar, findings: Counter[str]) -> pd.DataFrame:
    records = book.develop(calendar, calendar.periods, findings)
    if not (isinstance(book, ReadyMade) and book.anonymous):
        records = add_history(records, BUILT_IN_HISTORY)
    return with_outcomes(records)


def with_outcomes(records: pd.DataFrame) -> pd.DataFrame:
    """Add the outcomes that follow from `net_paid` and `open`."""
    net_paid, closed = records["net_paid"].to_numpy(), records["open"].to_numpy() == 0
    columns = {name: column(records, name) for name in records.columns}
    columns.setdefault("payment", (net_paid > 0).astype(np.int8))
    columns.setdefault("size", np.maximum(net_paid, 0))
    columns.setdefault("recovery_size", np.maximum(-net_paid, 0))
    columns.setdefault("recovery", (columns["recovery_size"] > 0).astype(np.int8))
    columns.setdefault("reopening", np.zeros(len(records), np.int8))
    for name in ("payment", "size", "recovery", "recovery_size"):
        columns[f"closed_{name}"] = columns[name] * closed
    order = [name for name in columns if name not in OUTCOMES] + [name for name in OUTCOMES if name in columns]
    return pd.DataFrame({name: columns[name] for name in order}, copy=False)
