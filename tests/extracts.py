"""Ledgers of many shapes, and the ways in which an extract of one can be incomplete."""

import numpy as np
import pandas as pd

import hirem_spark as hs
from hirem_spark.config.loading import load_config
from hirem_spark.development.building.read import read_input
from hirem_spark.development.building.records import records_at
from hirem_spark.engines.local import LocalEngine

END = pd.Timestamp("2020-12-31")


def records_of(frames, **keys):
    data = read_input(LocalEngine(), load_config(keys, frames=list(frames)), frames)
    return records_at(data, data.calendar())


def init_of(frames):
    """What `init` writes for the tables as files."""
    for name, frame in frames.items():
        frame.to_csv(f"{name}.csv", index=False)
    return hs.init(*(f"{name}.csv" for name in frames)).read_text()


def book(seed=1, per_year=80, years=8, mean_days=450, growth=0.0, season=0.0, until=END):
    """Claims that pay now and then while they are open, and once more when they close."""
    rng = np.random.default_rng(seed)
    days = pd.date_range(end=END, periods=round(365.25 * years))
    weights = np.exp(growth * np.arange(len(days)) / 365 + season * np.cos(2 * np.pi * days.dayofyear.to_numpy() / 365))
    count = round(per_year * years)
    occurred = pd.Series(np.sort(rng.choice(days, count, p=weights / weights.sum())))
    reported = occurred + pd.to_timedelta(rng.exponential(mean_days / 12, count).round(), "D")
    duration = rng.gamma(1.3, mean_days / 1.3, count).round()
    claims = pd.DataFrame({"claim_id": np.arange(count), "occurrence_date": occurred, "report_date": reported})
    claims["settlement_date"] = reported + pd.to_timedelta(duration, "D")

    claim = np.repeat(np.arange(count), 1 + rng.poisson(1.5 * duration / mean_days))
    through = np.where(np.diff(claim, prepend=-1), 1, rng.random(len(claim)))
    paid_on = reported.to_numpy()[claim] + pd.to_timedelta((through * duration[claim]).round(), "D")
    amounts = rng.lognormal(6.5, 0.8, len(claim)).round(2)
    return cut(
        {"claims": claims, "payments": pd.DataFrame({"claim_id": claim, "date": paid_on, "amount": amounts})}, until
    )


def cut(ledger, day):
    """The ledger as it stood on a day."""
    claims = ledger["claims"][ledger["claims"]["report_date"] <= day].copy()
    claims["settlement_date"] = claims["settlement_date"].where(claims["settlement_date"] <= day)
    return {"claims": claims, "payments": ledger["payments"][ledger["payments"]["date"] <= day].copy()}


def without_payments(ledger, first, last):
    return ledger | {"payments": ledger["payments"][~ledger["payments"]["date"].between(first, last)]}


def with_claims(ledger, is_kept):
    claims = ledger["claims"][is_kept(ledger["claims"])]
    return {"claims": claims, "payments": ledger["payments"][ledger["payments"]["claim_id"].isin(claims["claim_id"])]}


def archived(ledger, before):
    return with_claims(ledger, lambda claims: ~(claims["settlement_date"] < before))


def in_batches(ledger, frequency):
    """With every payment made on the last day of its month, quarter or year."""
    dates = ledger["payments"]["date"].dt.to_period(frequency).dt.end_time.dt.normalize()
    return ledger | {"payments": ledger["payments"].assign(date=dates)}


def as_loss_runs(ledger):
    """Its year-end valuations."""
    runs = []
    for year in range(ledger["claims"]["report_date"].min().year, END.year + 1):
        then = cut(ledger, pd.Timestamp(year, 12, 31))
        claims = then["claims"]
        paid = claims["claim_id"].map(then["payments"].groupby("claim_id")["amount"].sum()).fillna(0).round(2)
        status = np.where(claims["settlement_date"].isna(), "open", "closed")
        runs.append(claims.drop(columns="settlement_date").assign(date=f"{year}-12-31", paid=paid, status=status))
    return pd.concat(runs, ignore_index=True)


def any_clean_book(seed):
    """Small, and short- or long-tailed, growing or shrinking, seasonal, paid in batches or in run-off."""
    rng = np.random.default_rng([seed, 1])
    shape = {
        "per_year": rng.choice([10, 25, 60, 150, 400]),
        "years": rng.choice([2, 3.3, 5, 8, 12]),
        "mean_days": rng.choice([30, 120, 450, 1200]),
        "growth": rng.choice([0, 0, 0.3, -0.3]),
        "season": rng.choice([0, 0, 1, 3]),
    }
    ledger = book(seed, **shape)
    if shape["years"] > 4 and rng.random() < 0.2:
        ledger = with_claims(ledger, lambda claims: claims["occurrence_date"] < "2018")
    frequency = rng.choice(["D", "D", "D", "M", "Q", "Y"])
    return in_batches(ledger, frequency)


def with_columns(ledger, seed=1):
    """With columns as an export has them today. Only `injury` and `estimate` were known at the report."""
    rng = np.random.default_rng(seed)
    claims, payments = ledger["claims"].copy(), ledger["payments"].copy()
    claims["injury"] = rng.choice(["minor", "serious"], len(claims), p=[0.7, 0.3])
    scale = np.where(claims["injury"] == "serious", 8, 1) * rng.lognormal(0, 0.5, len(claims))
    claims["estimate"] = (1000 * scale).round()
    payments["amount"] = (payments["amount"] * payments["claim_id"].map(pd.Series(scale, claims["claim_id"]))).round(2)

    paid = claims["claim_id"].map(payments.groupby("claim_id")["amount"].sum()).fillna(0)
    is_open = claims["settlement_date"].isna()
    days = (claims["settlement_date"].fillna(END) - claims["report_date"]).dt.days
    late = {
        "total_paid": paid,
        "incurred": paid + is_open * claims["estimate"],
        "transactions": claims["claim_id"].map(payments["claim_id"].value_counts()).fillna(0),
        "days_open": days,
        "team": np.where(paid > paid.quantile(0.7), "large loss", "desk"),
        "team_at_times": np.where(paid * rng.lognormal(0, 0.5, len(paid)) > paid.quantile(0.7), "large loss", "desk"),
        "handler": np.where(days > 500, "senior", "junior"),
        "outcome": np.where(is_open, None, rng.choice(["agreed", "at court"], len(paid))),
    }
    return {"claims": claims.assign(**late), "payments": payments}
