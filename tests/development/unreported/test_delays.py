"""The pattern of reporting delays, the claims per accident month and the stand-ins, on counts worked out here."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import occurrence_days, report_days
from hirem_spark.development.unreported.delays import DelayPattern, fit_pattern, future_reports
from hirem_spark.development.unreported.estimate import estimate_unreported
from hirem_spark.development.unreported.stand_ins import DONORS, EXPECTED, pick_donors, stand_ins

YEARS = Calendar(date(2020, 12, 31), "year", 5)


def reported(delays, years_ago=0.0, **covariates):
    """Claims as they were at their report, with these delays in days."""
    ids = pd.Categorical([str(number) for number in range(len(delays))])
    columns = {"claim_id": ids, "calendar_period": 5, "claim_age": years_ago, "rep_delay": np.array(delays, float)}
    return pd.DataFrame(columns | covariates)


def half_reported(latest, earlier):
    """Half of a month's claims come at once and half in the next month, and that is known for sure."""
    return DelayPattern(np.array([latest, *earlier], float), np.array([0.5, 1]), np.zeros(2), 0.0)


def steady_counts(by_level, months=24):
    """Every month has the same claims by delay, for each level of `type`."""
    rows = []
    for level, by_delay in by_level.items():
        for age in range(months):
            for delay, claims in enumerate(by_delay[: age + 1]):
                rows += [("", "", age, delay, claims), ("type", level, age, delay, claims)]
    counts = pd.DataFrame(rows, columns=["by", "level", "age", "delay", "claims"])
    return counts.astype({"by": "category", "level": "category"})


def estimate(counts):
    donors = reported([0, 10, 20], type=pd.Categorical(["a", "b", "c"]))
    return estimate_unreported(counts, pick_donors(donors, YEARS), YEARS)


def test_the_pattern_is_a_chain_ladder_with_greenwoods_variance():
    pattern = fit_pattern(np.array([[50.0, 0, 0], [60, 20, 0], [40, 30, 30]]), complete=3)
    assert pattern.share == pytest.approx([100 / 150 * 70 / 100, 70 / 100, 1])
    assert pattern.log_variance == pytest.approx([50 / 150 / 100 + 30 / 100 / 70, 30 / 100 / 70, 0])
    likelihood = 50 * np.log(1 / 3) + 100 * np.log(2 / 3) + 30 * np.log(0.3) + 70 * np.log(0.7)
    assert pattern.log_likelihood == pytest.approx(likelihood)


def test_one_late_claim_in_an_empty_month_does_not_multiply_the_others():
    pattern = fit_pattern(np.array([[500.0, 0, 0], [500, 0, 0], [0, 0, 1]]), complete=3)
    # It is set against a tenth of the 500 claims that the first factor rests on.
    assert pattern.share[0] == pytest.approx(1 - 1 / 50)


def test_a_delay_before_which_nothing_is_reported_leaves_a_share_above_zero():
    assert 0 < fit_pattern(np.array([[0.0, 0], [0, 100]]), complete=2).share[0] < 1e-5


def test_the_last_month_leans_on_the_level_by_buehlmann_straub_credibility():
    earlier = np.array([80, 120] * 5 + [100])
    future = future_reports(half_reported(65, earlier))

    weights = np.append(0.5, np.ones(11))
    per_month = np.append(130, earlier)
    level = np.average(per_month, weights=weights)
    scatter = weights @ (per_month - level) ** 2
    between = (scatter - 11 * level) / (11.5 - 11.25 / 11.5)
    credibility = 0.5 / (0.5 + level / between)
    ultimate = credibility * 130 + (1 - credibility) * level
    assert future.expected.sum() == future.expected[0, 1] == pytest.approx(ultimate / 2)
    from_month = credibility * ultimate / 0.5 * 0.5**2
    from_level = (level + between) / 11.5 * (ultimate / 2 / level) ** 2
    assert future.variance == pytest.approx(from_month + from_level)


def test_one_very_early_report_does_not_make_the_months_differ():
    share = np.array([1e-4, 0.5, 1])
    future = future_reports(DelayPattern(np.array([1, 50] + [100] * 22, float), share, np.zeros(3), 0.0))
    assert future.expected.sum() == pytest.approx(100 + 50, rel=0.01)


@pytest.mark.parametrize(
    ("latest", "earlier", "stands_alone"),
    [
        (500, [100] * 11, True),
        # Many standard deviations above the level, but not half as much again.
        (6000, [10_000] * 11, False),
        # Twice the level, but that is few standard deviations.
        (10, [10] * 11, False),
        (500, [5000] + [100] * 10, True),
        (500, [5000, 5000] + [100] * 9, False),
    ],
)
def test_up_to_two_storm_months_stand_on_their_own(latest, earlier, stands_alone):
    to_come = future_reports(half_reported(latest, earlier)).expected.sum()
    assert (to_come == pytest.approx(latest)) == stands_alone


@pytest.mark.parametrize(
    ("by_level", "by"),
    [
        ({"a": [90, 10], "b": [10, 90]}, "type"),
        # Too small a difference to pay for a second pattern.
        ({"a": [51, 49], "b": [50, 50]}, ""),
        # Too few claims in all but one level.
        ({"a": [90, 10], "b": [1, 9]}, ""),
    ],
)
def test_levels_get_their_own_patterns_when_the_evidence_is_there(by_level, by):
    assert estimate(steady_counts(by_level)).by == by


def test_each_large_level_and_the_rest_have_stand_ins_of_their_own_kind():
    states = estimate(steady_counts({"a": [900, 100], "b": [10, 70], "c": [20, 20]})).states
    assert states.groupby("type", observed=True)[EXPECTED].sum().to_dict() == pytest.approx(
        {"a": 100, "b": 70, "c": 20}
    )


def test_accidents_from_before_the_first_report_are_left_out_of_the_pattern():
    # The export starts with the reports of 12 months ago, so older accidents show only their late ones.
    counts = steady_counts({"a": [50, 30, 20]})
    counts = counts[counts["age"] - counts["delay"] < 12]
    stray = counts.iloc[:2].assign(age=40, claims=1)
    assert estimate(pd.concat([counts, stray])).states[EXPECTED].sum() == pytest.approx((30 + 20) + 20)


@pytest.mark.parametrize("period", ["year", "quarter"])
def test_stand_ins_are_dated_as_expected_and_borrow_from_claims_as_late(period):
    calendar = Calendar(date(2020, 12, 31), period, 5)
    expected = np.zeros((3, 18))
    expected[0, 1] = 3
    expected[2, 17] = 1
    donors = reported([10] * 150 + [60] * 50 + [400] * 200, late=[0] * 200 + [1] * 200)
    states = stand_ins(expected, 4, pick_donors(donors, calendar), calendar)
    assert states[EXPECTED].tolist() == [1] * 4
    assert calendar.months_back(occurrence_days(states, calendar)).tolist() == [0, 0, 0, 2]
    report_dates = pd.to_datetime(report_days(states, calendar), unit="D")
    assert report_dates.strftime("%Y-%m").tolist() == ["2021-01"] * 3 + ["2022-03"]
    assert states["rep_month"].tolist() == [1, 1, 1, 3]
    assert states["rep_period"].tolist() == [6, 6, 6, {"year": 7, "quarter": 10}[period]]
    assert states["late"].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(("delay", "years_ago", "weight"), [(30, 0, 2), (0, 2, 0.5)])
def test_donors_favour_late_and_recent_reports(delay, years_ago, weight):
    is_other = np.arange(60_000) % 2
    claims = reported(delay * is_other, years_ago * is_other, is_other=is_other)
    share = weight / (1 + weight)
    error = np.sqrt(share * (1 - share) / DONORS)
    assert pick_donors(claims, YEARS)["is_other"].mean() == pytest.approx(share, abs=4 * error)
