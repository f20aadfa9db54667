"""Dates that name only a month, a quarter or a year."""

import re

import pytest
from books import assert_same
from readings import BOOK, build, warnings

import hirem_spark as hs


@pytest.mark.integration
@pytest.mark.parametrize(
    ("form", "unit"),
    [
        *(
            (form, "M")
            for form in ("%Y-%m", "%Y%m", "%b-%y", "%m/%Y", "%B %Y", "%Y/%m", "%m.%Y", "%YM%m", "%Y %b", "%m/%y")
        ),
        *((form, "Q") for form in ("%YQ%q", "Q%q %Y", "%Y-Q%q", "%qQ%y")),
        ("%Y", "Y"),
        ("%Y.0", "Y"),
    ],
)
def test_months_quarters_and_years_are_their_last_day(form, unit):
    def dated(write):
        frames = {}
        for name, frame in vars(BOOK).items():
            periods = {key: frame[key].dt.to_period(unit) for key in frame if key.endswith("date")}
            frames[name] = frame.assign(**{key: write(values) for key, values in periods.items()})
        return frames

    results = build(**dated(lambda periods: periods.dt.strftime(form)))
    assert_same(build(**dated(lambda periods: periods.dt.end_time.dt.normalize())), results, ["records"])
    assert any("taken as the last day" in said for said in warnings(results))
    assert re.search(
        r"' is 20\d\d-\d\d-(28|29|30|31)", results["data_checks"].set_index("check")["examples"]["period_dates"]
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"period": "quarter"}, "Set `period` to year"), ({"evaluation_date": "2020-06-30"}, "Choose the end of a year")],
)
def test_a_year_is_not_cut_in_two(keys, message):
    with pytest.raises(hs.InputError, match=message):
        build(keys=keys, payments=BOOK.payments.assign(date=BOOK.payments["date"].dt.year))
