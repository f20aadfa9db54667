"""A covariate that knows what became of its claim stops the job."""

import numpy as np
import pytest
from extracts import book, init_of, records_of, with_columns

from hirem_spark.development.building.hindsight import HindsightError

LATE = ["total_paid", "incurred", "transactions", "days_open", "team", "team_at_times", "handler", "outcome"]


@pytest.fixture(scope="module")
def ledger():
    return with_columns(book(per_year=400))


def test_each_column_that_is_known_only_later_is_named(ledger):
    with pytest.raises(HindsightError, match=r"input\.trusted_covariates") as stopped:
        records_of(ledger, input={"covariates": ["injury", "estimate", *LATE]})
    assert list(stopped.value.signs) == LATE


def test_the_user_may_vouch_for_one(ledger):
    records = records_of(ledger, input={"covariates": ["team"], "trusted_covariates": ["team"]})
    assert "team" in records.types


@pytest.mark.parametrize("seed", range(3))
def test_a_change_in_the_mix_of_claims_is_no_hindsight(seed):
    ledger = with_columns(book(seed, per_year=400), seed)
    claims = ledger["claims"]
    is_gone = (claims["injury"] == "serious") & (claims["report_date"] > "2019") & (np.arange(len(claims)) % 4 > 0)
    fewer = {"claims": claims[~is_gone]}
    fewer["payments"] = ledger["payments"][ledger["payments"]["claim_id"].isin(fewer["claims"]["claim_id"])]
    assert "injury" in records_of(fewer, input={"covariates": ["injury", "estimate"]}).types


def test_init_picks_none_of_them(ledger):
    claims = ledger["claims"].drop(columns=["total_paid", "incurred", "estimate", "outcome"])
    assert 'covariates: ["injury"]' in init_of(ledger | {"claims": claims})
