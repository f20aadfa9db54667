"""The number and the cost of unreported claims, on books in which every month is the same."""

import numpy as np
import pandas as pd
import pytest
from books import figure
from closed_forms import (
    CONSTANT,
    END,
    LAST_DEV,
    Parameters,
    both_routes,
    develop,
    monthly_claims,
    path_totals,
    sampled_mean,
    sampled_sd,
    settings,
)

import hirem_spark as hs
from hirem_spark.development.unreported import levels

PATHS = 4000
PAIRS = PATHS // 2
MONTHS = 24
# Of a month's 40 claims, 2 are reported at once and 38 in the next month.
PROMPT = 2
LATE = 38
VARIATION = 0.2


@pytest.fixture(scope="module")
def data():
    return develop(monthly_claims(range(MONTHS), [PROMPT, LATE]), settles=0.6)


@pytest.fixture(autouse=True)
def months_may_differ(monkeypatch):
    """So that the error of the expected number is as large as the noise around it."""
    monkeypatch.setattr(levels, "_LEAST_VARIATION", VARIATION)


def variance_of_expected_count():
    """Only the last month has claims to come."""
    level = PROMPT + LATE
    share = PROMPT / (PROMPT + LATE)
    # The months are all alike, so their levels are taken to differ by the least that is allowed.
    between = (VARIATION * level) ** 2
    # Greenwood's formula for the one factor, which the earlier months' prompt claims fix. It moves the month's own
    # count in full, and otherwise its reported part and its weight in the level.
    own = share / (share + level / between)
    moved = level * (own + (1 - own) * (share + (1 - share) * share / (11 + share)))
    from_pattern = moved**2 * (1 - share) / (PROMPT * (MONTHS - 1))
    from_level = (1 - share) ** 2 * (level + between) / (11 + share)
    from_month = (1 - share) ** 2 * level / (share + level / between)
    return from_pattern + from_level + from_month


@both_routes
def test_with_known_parameters_the_cost_is_compound_poisson(data):
    results = hs.reserve(settings(PATHS, False, models=[CONSTANT | {"tail": "layers"}]), **data)
    assert figure(results, "constant", "ibnr_claims") == pytest.approx(LATE)
    assert figure(results, "constant", "ibnr_claims", "sd") == sampled_sd(LATE, PATHS)

    mean, variance = Parameters.fitted_to(results["records"]).of_one_claim("ibnr", LAST_DEV)
    compound_variance = LATE * (variance + mean**2)
    assert figure(results, "constant", "ibnr") == pytest.approx(LATE * mean)
    assert figure(results, "constant", "ibnr", "sd") == sampled_sd(compound_variance, PATHS)
    assert path_totals(results, "ibnr").mean() == sampled_mean(LATE * mean, compound_variance, PATHS)
    # The reported claims have their own luck.
    reported_variance = figure(results, "constant", "rbns", "sd") ** 2
    assert figure(results, "constant", "total", "sd") == sampled_sd(reported_variance + compound_variance, PATHS)


@both_routes
def test_the_expected_number_is_uncertain_too(data):
    results = hs.reserve(settings(PATHS, True), **data)
    parameter = variance_of_expected_count()
    assert parameter > 0.9 * LATE
    assert figure(results, "constant", "ibnr_claims", "sd") == sampled_sd(LATE + parameter, PAIRS)
    assert figure(results, "constant", "ibnr_claims", "sd_process") == sampled_sd(LATE, PAIRS)
    mean = figure(results, "constant", "ibnr")
    variance = figure(results, "constant", "ibnr", "sd") ** 2
    assert path_totals(results, "ibnr").mean() == sampled_mean(mean, variance, PAIRS)


def test_each_segment_draws_its_own_expected_number():
    claims = monthly_claims(range(MONTHS), [PROMPT, LATE])
    twins = develop(pd.concat([claims.assign(line="fire"), claims.assign(line="motor")], ignore_index=True))
    results = hs.reserve(settings(PATHS, True, segment_by="line"), **twins)
    variance = LATE + variance_of_expected_count()
    assert figure(results, "constant", "ibnr_claims", "sd") == sampled_sd(2 * variance, PAIRS)


def test_a_covariate_gets_its_own_pattern_of_delays():
    # Glass is reported fast, and has grown fourfold. One pattern for all would be too slow for today's mix.
    glass = pd.concat([monthly_claims(range(12), [36, 4]), monthly_claims(range(12, 36), [9, 1])])
    injury = monthly_claims(range(36), [4, 6, 10])
    data = develop(pd.concat([glass.assign(type="glass"), injury.assign(type="injury")], ignore_index=True))
    is_injury = data["payments"]["claim_id"] >= len(glass)
    data["payments"]["amount"] = np.where(is_injury, 5000.0, 100.0)
    layers = [*CONSTANT["layers"][:2], CONSTANT["layers"][2] | {"formula": "type"}]
    keys = settings(2, False, input={"as_of": END, "covariates": ["type"]}, models=[CONSTANT | {"layers": layers}])
    results = hs.reserve(keys, **data)

    late_glass = 4
    late_injuries = (6 + 10) + 10
    assert figure(results, "constant", "ibnr_claims") == pytest.approx(late_glass + late_injuries)
    payments, _ = Parameters.fitted_to(results["records"]).of_one_claim("payments", LAST_DEV)
    assert figure(results, "constant", "ibnr") == pytest.approx(payments * (100 * late_glass + 5000 * late_injuries))
