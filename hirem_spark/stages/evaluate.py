"""One out-of-time evaluation: fit at a date, project, and set the result beside what then happened."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.triangles import add_sums, sum_records
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError, notes_table
from hirem_spark.fitting.tables import model_notes, model_tables
from hirem_spark.frames import sum_by
from hirem_spark.inputs.values import day_number
from hirem_spark.projection.outlook import Outlook
from hirem_spark.stages.fit import Pinned, fit_models
from hirem_spark.stages.project import project
from hirem_spark.stages.reading import Data
from hirem_spark.stages.records import records_at

MODEL_TABLES = ("layers", "coefficients", "bias_factors", "importances")


@dataclass(frozen=True)
class Evaluation:
    tables: dict[str, pd.DataFrame]
    # Stored models, by name.
    models: dict[str, str]

    def to_json(self) -> dict[str, Any]:
        return {
            "tables": {name: table.to_dict("list") for name, table in self.tables.items()},
            "models": self.models,
        }

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "Evaluation":
        return cls({name: pd.DataFrame(columns) for name, columns in keys["tables"].items()}, keys["models"])


def last_scored_period(data: Data, calendar: Calendar, horizon: int | None) -> int:
    """Refuses a horizon that the data do not cover, which would be scored as if nothing had been paid."""
    steps = Outlook(calendar, data.config.max_development or calendar.periods, calendar.periods, horizon).steps
    last = calendar.periods + steps
    if calendar.end(last) > data.as_of:
        raise InputError(
            f"The horizon of the evaluation date {calendar.label} ends on {calendar.end(last)}, after input.as_of "
            f"({data.as_of}). Drop the date, shorten backtest.horizon or, if nothing was paid since, set input.as_of."
        )
    data.check_valuations(calendar, last)
    return last


def _what_happened(calendar: Calendar, last: int, as_of: int, _: Key, book: Book) -> Iterator[Part]:
    yield (), "sums", sum_records(book.develop(calendar, last, Counter()))
    yield (), "later", sum_by(book.paid_after(calendar, as_of), ["segment"], ["amount"])


def _score(reserve: pd.DataFrame, data: Data, calendar: Calendar, last: int, max_development: int) -> pd.DataFrame:
    task = partial(_what_happened, calendar, last, day_number(data.as_of))
    found = data.engine.collect(data.over_books(data.buckets(calendar), task))
    sums, later = add_sums(found["sums"]), found["later"]
    period = sums["rep_period"] + sums["dev"] - 1
    future = (period > calendar.periods) & (period <= last)
    chain_ladders = [spec.name for spec in data.config.models if spec.preset == "chain_ladder"]
    scores = reserve[reserve["quantity"] != "tail"].rename(columns={"estimate": "predicted"})
    actual, left_out = [], []
    for row in scores.itertuples():
        # The chain ladder has no tail, so neither has what it is measured against.
        through = min(max_development, calendar.periods) if row.model in chain_ladders else max_development
        cells = future & (sums["dev"] <= through) & ((sums["segment"] == row.segment) | (row.segment == "all"))
        if row.quantity == "open_claims":
            cells &= period > calendar.periods + 1
        actual.append(
            sums[{"rbns": "paid", "open_claims": "open"}.get(row.quantity, row.quantity)][cells].sum().round(6)
        )
        everything = later["amount"][(later["segment"] == row.segment) | (row.segment == "all")].sum()
        left_out.append(round(everything - actual[-1], 4) + 0.0 if row.quantity == "rbns" else np.nan)
    scores = scores.assign(actual=actual, left_out=left_out)
    scores["percentage_error"] = (
        100 * (scores["predicted"] - scores["actual"]) / scores["actual"].where(scores["actual"] != 0)
    )
    keys = ["segment", "model", "quantity"]
    return scores[[*keys, "predicted", "actual", "percentage_error", "q05", "q95", "left_out"]]


def evaluate(data: Data, calendar: Calendar, horizon: int | None, pinned: Pinned | None) -> Evaluation:
    config, last = data.config, last_scored_period(data, calendar, horizon)
    records = records_at(data, calendar)
    models = fit_models(records, config.hierarchical_models, pinned=pinned, explain=False)
    chain_ladders = [spec.name for spec in config.models if spec.preset == "chain_ladder"]
    projected, notes = project(records, models, config.projection, chain_ladders, horizon=horizon, detailed=False)
    fits = model_tables(models)
    tables = {"scores": _score(projected["reserve"], data, calendar, last, records.max_development)}
    tables |= {name: fits[name] for name in MODEL_TABLES}
    tables["notes"] = notes_table([*records.notes, *model_notes(models), *notes])
    return Evaluation(tables, {model.name: model.to_text() for model in models})
