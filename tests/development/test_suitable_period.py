"""A young or fast book is not reserved by year."""

import pandas as pd
import pytest
import yaml
from books import LOCAL, figure
from extracts import as_loss_runs, book, init_of, records_of

import hirem_spark as hs


@pytest.mark.parametrize(
    ("years", "mean_days", "period"),
    [(1.25, 40, "month"), (3.25, 40, "quarter"), (2.5, 450, "quarter"), (4, 450, "year")],
)
def test_init_chooses_the_period(years, mean_days, period):
    assert yaml.safe_load(init_of(book(per_year=300, years=years, mean_days=mean_days)))["period"] == period


def test_yearly_loss_runs_stay_by_year():
    assert (
        yaml.safe_load(init_of({"runs": as_loss_runs(book(per_year=300, years=3, mean_days=40))}))["period"] == "year"
    )


def test_a_short_first_year_of_a_fast_book_stops_the_job_unless_years_are_asked_for():
    ledger = book(per_year=300, years=1.25, mean_days=40)
    with pytest.raises(hs.InputError, match=r"only a few months of claims.*Set `period` to month"):
        records_of(ledger)
    assert records_of(ledger, period="year").calendar.periods == 2


def test_a_short_first_year_of_a_fast_book_sets_no_link_ratio():
    days = pd.Series(pd.date_range("2018-10-01", "2020-12-31"))
    paid_on = days + pd.Timedelta(days=30)
    claims = pd.DataFrame(
        {"claim_id": days.index, "occurrence_date": days, "report_date": days, "settlement_date": paid_on}
    )
    payments = pd.DataFrame({"claim_id": days.index, "date": paid_on, "amount": 100})
    results = hs.reserve(
        LOCAL | {"models": ["chain_ladder"], "evaluation_date": "2020-12-31"}, claims=claims, payments=payments
    )
    assert figure(results, "chain_ladder", "total") == pytest.approx(30 * 100, rel=0.01)


def test_a_list_of_paid_claims_is_a_monthly_triangle():
    months = pd.period_range("2019-10", "2020-12", freq="M")
    rows = []
    for month in months:
        for delay, total in enumerate([6000, 3600, 1200, 600]):
            claims = 1 + (month.month + delay) % 4
            rows += [(month, month + delay, total / claims)] * claims
    paid = pd.DataFrame(rows, columns=["accident_month", "payment_month", "amount_paid"])
    is_paid = paid["payment_month"] <= months[-1]
    keys = yaml.safe_load(init_of({"paid": paid[is_paid].rename_axis("claim_id").reset_index()}))
    results = hs.reserve(keys | LOCAL | {"models": ["chain_ladder"]})
    assert figure(results, "chain_ladder", "total") == pytest.approx(paid["amount_paid"][~is_paid].sum())
