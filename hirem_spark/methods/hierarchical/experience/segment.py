"""What a model keeps of a segment, to work out the covariates of experience on any claims."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import all_columns
from hirem_spark.methods.hierarchical.experience.first_year import FirstYear
from hirem_spark.methods.hierarchical.experience.own import RECENT_PAID, own_columns


@dataclass(frozen=True)
class Experience:
    """The unit of a claim's own amounts, and the effects of the first year."""

    unit: float
    first_year: FirstYear

    def added_to(self, states: pd.DataFrame, calendar: Calendar, fitted: Calendar) -> pd.DataFrame:
        """The states with these covariates. Their anchor is the evaluation date.

        `fitted` is the calendar of the fit. Unreported claims have no experience of their own.
        """
        columns = all_columns(states)
        added = self.first_year.columns(columns, calendar.shift_to(fitted))
        if RECENT_PAID in columns:
            added |= own_columns(columns, np.zeros(len(states)), self.unit, calendar)
        return pd.DataFrame(columns | added, copy=False)
