"""A warning on a fit gives its amounts, and names its periods as the user does."""

from datetime import date

import pytest

from hirem_spark.development.calendar import Calendar
from hirem_spark.methods.hierarchical.diagnostics.actual_expected import ActualExpected, fit_checks

YEARS = Calendar(date(2020, 12, 31), "year", 4)


@pytest.mark.parametrize(
    "calendar, last, last_two",
    [
        (YEARS, "in 2020", "from 2019 to 2020"),
        (Calendar(date(2020, 6, 30), "year", 4), "in the year to 2020-06-30", "from 2018-07-01 to 2020-06-30"),
        (Calendar(date(2020, 12, 31), "quarter", 4), "in the quarter to 2020-12-31", "from 2020-07-01 to 2020-12-31"),
        (Calendar(14, "year", 4), "in period 14", "from period 13 to period 14"),
    ],
)
def test_periods_have_the_users_labels(calendar, last, last_two):
    assert (calendar.span(4, 4), calendar.span(3, 4)) == (last, last_two)


def test_a_trend_that_the_fit_misses_is_given_in_amounts():
    actuals = {1: 700, 2: 900, 3: 1100, 4: 1300}
    rows = [ActualExpected("calendar_period", period, actual, 1000, 10) for period, actual in actuals.items()]
    last_diagonal, drift = fit_checks(rows, YEARS)
    assert last_diagonal.warning.startswith("The actual total was 1,300 against 1,000 expected in 2020.")
    assert drift.warning.startswith(
        "The actual total was 1,600 against 2,000 expected from 2017 to 2018, "
        "and 2,400 against 2,000 expected from 2019 to 2020."
    )
