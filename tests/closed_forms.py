"""A book and a model so simple that the reserve's distribution can be written down.

Each period, an open claim settles with one chance and is paid with another, and a payment is gamma.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, NO_DRIFT

from hirem_spark.methods.triangle.chain_ladder import mack_flows
from hirem_spark.methods.triangle.mack import ChainLadder

END = "2020-12-31"
LAST_DEV = 3
# Sampled figures must lie within this many standard errors. A right one misses once in 16,000 seeds.
ERRORS = 4
CONSTANT = {
    "name": "constant",
    "shift_weights": False,
    "bias_correction": False,
    "layers": [
        {"name": "settlement", "family": "binomial", "link": "cloglog", "formula": "1"},
        {"name": "payment", "family": "binomial", "formula": "1"},
        {"name": "size", "family": "gamma", "given": "payment", "formula": "1"},
    ],
}
# The fixture `route` has the paths drawn state by state, or claim by claim.
both_routes = pytest.mark.usefixtures("route")


def settings(paths, parameter_uncertainty, **keys):
    projection = {"paths": paths, "parameter_uncertainty": parameter_uncertainty}
    base = {"input": {"as_of": END}, "evaluation_date": END, "max_development": LAST_DEV, "models": [CONSTANT]}
    return LOCAL | NO_DRIFT | base | {"projection": projection} | keys


def mack(triangle):
    """The textbook chain ladder's future payments on a cumulative triangle, each origin in its own year."""
    return mack_flows(ChainLadder.fit(triangle), np.eye(len(triangle)))


def develop(claims, settles=0.4, pays=0.6, seed=1):
    """Give claims their settlement dates and payments up to END. Both fall on the last day of a year."""
    rng = np.random.default_rng(seed)
    claims = claims.assign(claim_id=np.arange(len(claims)), settlement_date=pd.NaT)
    payments = []
    for year in range(claims["report_date"].min().year, 2021):
        day = pd.Timestamp(year, 12, 31)
        is_open = (claims["report_date"] <= day) & claims["settlement_date"].isna()
        paid = claims.loc[is_open & (rng.random(len(claims)) < pays), ["claim_id"]]
        payments.append(paid.assign(date=day, amount=rng.gamma(2, 500, len(paid))))
        claims.loc[is_open & (rng.random(len(claims)) < settles), "settlement_date"] = day
    return {"claims": claims, "payments": pd.concat(payments, ignore_index=True)}


def book(claims_a_year, **keys):
    """Claims of 2018 to 2020, without occurrence dates."""
    reports = pd.to_datetime(["2018-03-01", "2019-03-01", "2020-03-01"]).repeat(claims_a_year)
    return develop(pd.DataFrame({"report_date": reports}), **keys)


def monthly_claims(months, by_delay):
    """The claims reported by END, if each month numbered back from it has `by_delay[d]` that are d months late."""
    rows = []
    for age in months:
        accident = pd.Timestamp("2020-12-15") - pd.DateOffset(months=age)
        for delay, claims in enumerate(by_delay[: age + 1]):
            rows += [(accident, accident + pd.DateOffset(months=delay))] * claims
    return pd.DataFrame(rows, columns=["occurrence_date", "report_date"])


def steps_to_go(claims):
    """For each number of periods still to be projected, how many open claims have it."""
    report_year = claims.loc[claims["settlement_date"].isna(), "report_date"].dt.year
    steps = LAST_DEV - (2021 - report_year)
    return steps[steps > 0].value_counts().to_dict()


@dataclass(frozen=True)
class Parameters:
    settles: float
    pays: float
    size: float
    dispersion: float

    @classmethod
    def fitted_to(cls, records):
        records = records.query("open == 1")
        sizes = records.query("payment == 1")["size"]
        dispersion = sizes.var(ddof=0) / sizes.mean() ** 2
        return cls(records["settlement"].mean(), records["payment"].mean(), sizes.mean(), dispersion)

    def of_one_claim(self, quantity, steps):
        """The mean and variance of a sum over a claim's open periods, whose number is a cut-off geometric."""
        periods = np.arange(1, steps + 1)
        chance = (1 - self.settles) ** (periods - 1) * np.where(periods < steps, self.settles, 1)
        mean_periods = chance @ periods
        variance_of_periods = chance @ periods**2 - mean_periods**2
        if quantity == "open_claims":
            return mean_periods - 1, variance_of_periods
        mean = self.pays
        square = self.pays
        if quantity != "payments":
            mean = mean * self.size
            square = square * self.size**2 * (1 + self.dispersion)
        return mean_periods * mean, mean_periods * (square - mean**2) + variance_of_periods * mean**2

    def mean(self, quantity, claims):
        return sum(count * self.of_one_claim(quantity, steps)[0] for steps, count in steps_to_go(claims).items())

    def process_variance(self, quantity, claims):
        return sum(count * self.of_one_claim(quantity, steps)[1] for steps, count in steps_to_go(claims).items())

    def parameter_variance(self, quantity, claims, records):
        """The delta method. Each parameter is the mean of some records, and they are independent."""
        variances = {
            "settles": self.settles * (1 - self.settles) / records["open"].sum(),
            "pays": self.pays * (1 - self.pays) / records["open"].sum(),
            "size": self.dispersion * self.size**2 / records["payment"].sum(),
        }
        total = 0
        for name, variance in variances.items():
            # The mean is linear in each of them over two periods, so a finite step is exact.
            moved = replace(self, **{name: getattr(self, name) + np.sqrt(variance)})
            total += (moved.mean(quantity, claims) - self.mean(quantity, claims)) ** 2
        return total


def sampled_sd(variance, draws):
    """What the standard deviation of so many independent draws, all about normal, should be."""
    return pytest.approx(np.sqrt(variance), rel=ERRORS / np.sqrt(2 * draws))


def sampled_mean(mean, variance, draws):
    return pytest.approx(mean, abs=ERRORS * np.sqrt(variance / draws))


def uncorrelated(draws):
    return pytest.approx(0, abs=ERRORS / np.sqrt(draws))


def path_totals(results, quantity="rbns"):
    return results["path_totals"].query("quantity == @quantity").sort_values("path")["amount"].to_numpy()
