"""Giving each note the amount of the reserve that it is about."""

from collections.abc import Mapping, Sequence

import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import About, Note
from hirem_spark.projection import OUTSTANDING


def _amounts(tables: Mapping[str, pd.DataFrame], calendar: Calendar) -> dict[str, pd.Series]:
    """For each thing that a note may be about, by segment and model."""
    keys = ["segment", "model"]
    reserve = tables["reserve"]
    by_period = tables["reserve_by_period"]
    periods_back = calendar.periods - by_period["rep_period"]
    is_newest = (by_period["quantity"] == "rbns") & (periods_back < calendar.periods_per_year)
    return {
        About.RESERVE: reserve[reserve["quantity"] == OUTSTANDING].set_index(keys)["estimate"],
        About.UNREPORTED: tables["ultimates"].groupby(keys)["unreported"].sum(),
        About.NEWEST_YEAR: by_period[is_newest].groupby(keys)["estimate"].sum(),
    }


def with_amounts(
    notes: Sequence[Note], tables: Mapping[str, pd.DataFrame], calendar: Calendar, lead: str
) -> list[Note]:
    """A note on the input, or on a blend's member, takes the amount of the model `lead`."""
    amounts = _amounts(tables, calendar)
    done = []
    for note in notes:
        if note.about:
            own = amounts[note.about]
            of_lead = own.get((note.segment, lead))
            amount = own.get((note.segment, note.model), of_lead)
            note = note._replace(amount=amount)
        done.append(note)
    return done
