"""Reported claims counted by accident month and reporting delay, whatever the model's period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import occurrence_days, report_days
from hirem_spark.frames import column, concat, constant_text, is_text, sum_by

# The key of a table of counts: a covariate, its level, the accident month's age, and the delay.
COUNT_KEYS = ("by", "level", "age", "delay")
# The `by` and the `level` of the rows that count all claims.
ALL_CLAIMS = ""
# A covariate with more levels gets no patterns of its own. A judgement that bounds the table.
_MOST_LEVELS = 30


def count_reports(
    claims: pd.DataFrame, covariates: Sequence[str], calendar: Calendar
) -> pd.DataFrame:
    """The number of `claims` by `COUNT_KEYS`: in all, and by each categorical covariate."""
    accident_age = calendar.months_back(occurrence_days(claims, calendar)).astype(np.int32)
    # A claim counts as reported once it is in the data.
    known = report_days(claims, calendar)
    if "late_entry_days" in claims:
        known = known + claims["late_entry_days"].to_numpy(np.int64)
    report_age = calendar.months_back(known).astype(np.int32)
    delay = accident_age - report_age

    levels_by_covariate = {ALL_CLAIMS: constant_text(ALL_CLAIMS, len(claims))}
    for name in covariates:
        if is_text(claims[name]) and claims[name].nunique() <= _MOST_LEVELS:
            levels_by_covariate[name] = column(claims, name)

    tables = []
    for name, levels in levels_by_covariate.items():
        rows = pd.DataFrame({"level": levels, "age": accident_age, "delay": delay, "claims": 1.0})
        counts = sum_by(rows, ["level", "age", "delay"], ["claims"])
        tables.append(counts.assign(by=pd.Categorical([name] * len(counts))))
    return concat(tables)
