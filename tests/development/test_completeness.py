"""An extract that lacks periods or claims stops the job, and a whole one does not."""

import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from books import LOCAL
from extracts import (
    any_clean_book,
    archived,
    as_loss_runs,
    book,
    cut,
    in_batches,
    init_of,
    records_of,
    with_claims,
    without_payments,
)

import hirem_spark as hs
from hirem_spark.development.building.incomplete import IncompleteError

AT_THE_END = {"evaluation_date": "2020-12-31"}


def stop_of(frames, **keys):
    with pytest.raises(IncompleteError) as stopped:
        records_of(frames, **keys)
    return stopped.value


@pytest.mark.parametrize(
    ("first", "last", "said", "remedy"),
    [
        ("2000-01-01", "2016-12-31", "to 2016-12-31: it has 0 payments", ("complete_from", date(2017, 1, 1))),
        ("2017-01-01", "2017-12-31", "from 2017-01-01 to 2017-12-31", ("complete_from", date(2018, 1, 1))),
        ("2020-10-01", "2020-12-31", "from 2020-10-01 to 2020-12-31", ("evaluation_date", date(2020, 9, 30))),
    ],
)
def test_missing_payments_stop_the_job_with_their_periods(first, last, said, remedy):
    error = stop_of(without_payments(book(), first, last), **AT_THE_END)
    assert said in str(error)
    assert (error.remedy.key[-1], error.remedy.value) == remedy


def test_payments_that_stop_within_the_last_month():
    ledger = without_payments(book(per_year=400), "2020-12-13", "2020-12-31")
    last = ledger["payments"]["date"].max().date()
    assert f"After {last} the extract has 0 payments" in str(stop_of(ledger, **AT_THE_END))


def test_claims_that_end_before_the_payments():
    ledger = with_claims(book(), lambda claims: ~claims["report_date"].between("2018-01-01", "2018-12-31"))
    assert "from 2018-01-01 to 2018-12-31: it has 0 new claims" in str(stop_of(ledger))


def test_a_gap_in_one_segment_is_named():
    whole, gapped = book(seed=1), without_payments(book(seed=2), "2019-01-01", "2019-12-31")
    ledger = {
        name: pd.concat([whole[name], gapped[name].assign(claim_id=gapped[name]["claim_id"] + 10_000)])
        for name in whole
    }
    ledger["claims"]["line"] = np.where(ledger["claims"]["claim_id"] < 10_000, "motor", "liability")
    assert "to 2019-12-31 in the segment 'line=liability'" in str(stop_of(ledger, segment_by="line"))


@pytest.mark.parametrize("is_loss_run", [False, True])
def test_archived_claims_stop_the_job(is_loss_run):
    ledger = archived(book(), "2018-01-01")
    if is_loss_run:
        error = stop_of({"snapshots": as_loss_runs(ledger)}, input={"snapshots": {"closed": ["closed"]}})
    else:
        error = stop_of(ledger)
    assert "may have been archived" in str(error)
    assert error.remedy.value == date(2018, 1, 1)


@pytest.mark.parametrize(
    ("is_kept", "said"),
    [(pd.Series.notna, "An extract of closed claims alone"), (pd.Series.isna, "An extract of open claims alone")],
)
def test_closed_or_open_claims_alone_stop_the_job(is_kept, said):
    with pytest.raises(hs.InputError, match=said):
        records_of(with_claims(book(), lambda claims: is_kept(claims["settlement_date"])), **AT_THE_END)


@pytest.mark.parametrize(("table", "name"), [("payments", "date"), ("claims", "settlement_date")])
@pytest.mark.parametrize("slip", ["2021-03-15", "2023-06-01"])
def test_a_stray_date_does_not_move_the_valuation(table, name, slip):
    ledger = book()
    ledger[table].iloc[5, ledger[table].columns.get_loc(name)] = pd.Timestamp(slip)
    error = stop_of(ledger)
    assert f"the latest date, {slip}, which may be a slip" in str(error)
    assert error.remedy.value == date(2020, 12, 31)
    assert records_of(ledger, **AT_THE_END).calendar.label == "2020-12-31"


def test_an_accepted_gap_is_on_record():
    ledger = without_payments(book(), "2017-01-01", "2017-12-31")
    checks = records_of(ledger, input={"checks": {"incomplete_periods": "accept"}}).checks["data_checks"]
    assert "2017-01-01 to 2017-12-31" in checks.set_index("check").loc["incomplete_periods", "examples"]


def reported_on_new_years_day(ledger):
    reported = ledger["claims"]["report_date"].dt.to_period("Y").dt.start_time
    return ledger | {"claims": ledger["claims"].assign(report_date=reported, occurrence_date=reported)}


@pytest.mark.parametrize(
    "ledger",
    [
        lambda: in_batches(book(), "Q"),
        lambda: in_batches(book(), "Y"),
        lambda: reported_on_new_years_day(book(per_year=10, years=3)),
        lambda: book(season=3, mean_days=30),
        lambda: with_claims(book(), lambda claims: claims["occurrence_date"] < "2017"),
        lambda: cut(book(per_year=400), pd.Timestamp("2020-12-22")),
    ],
    ids=["quarterly batches", "yearly batches", "dated by year", "seasonal", "in run-off", "shut for the holidays"],
)
def test_a_lumpy_book_is_whole(ledger):
    assert records_of(ledger()).calendar.label == "2020-12-31"


@pytest.mark.integration
def test_at_most_one_of_200_small_clean_books_is_stopped():
    stopped = []
    for seed in range(200):
        try:
            records_of(any_clean_book(seed))
        except hs.InputError as error:
            stopped.append((seed, str(error)))
    assert len(stopped) <= 1, stopped


def outstanding(ledger, complete_from):
    keys = {"input": {"complete_from": complete_from}, "models": ["chain_ladder", "auto", "direct"]}
    table = hs.reserve(LOCAL | AT_THE_END | keys | {"projection": {"paths": 20}}, **ledger)["reserve"]
    return table[table["quantity"] == "outstanding"].set_index("model")["estimate"]


@pytest.fixture(scope="module")
def of_whole_book():
    return outstanding(book(per_year=250), "2017-01-01")


def with_opening_balances(ledger):
    """As after a move to a new system, which books all earlier payments on its first day."""
    dates = ledger["payments"]["date"].clip(lower=pd.Timestamp("2017-01-01"))
    return ledger | {"payments": ledger["payments"].assign(date=dates)}


@pytest.mark.integration
@pytest.mark.parametrize(
    "damage",
    [
        lambda ledger: without_payments(ledger, "2000-01-01", "2016-12-31"),
        lambda ledger: archived(ledger, "2017-01-01"),
        with_opening_balances,
    ],
    ids=["late payments", "archived claims", "opening balances"],
)
def test_fits_on_the_complete_periods_give_the_reserve_of_the_whole_book(damage, of_whole_book):
    found = outstanding(damage(book(per_year=250)), "2017-01-01")
    for model in ("auto", "direct"):
        assert found[model] == pytest.approx(of_whole_book[model], rel=0.05)
    # Its link ratios rest on an estimate of the history, whose noise on such books is 4%.
    assert found["chain_ladder"] == pytest.approx(of_whole_book["chain_ladder"], rel=0.1)


@pytest.mark.parametrize(("when", "said"), [("2020-01-01", "fewer than 2 whole periods"), (2017, "needs a date")])
def test_a_start_that_cannot_be_used_is_refused(when, said):
    with pytest.raises(hs.InputError, match=said):
        records_of(book(), input={"complete_from": when})


def test_init_asks_from_when_the_data_are_complete():
    text = init_of(without_payments(book(), "2000-01-01", "2016-12-31"))
    assert re.search('complete_from: "CHOOSE: .*complete_from to 2017-01-01', text)


def test_init_values_a_book_in_run_off_at_its_last_payment():
    text = init_of(with_claims(book(), lambda claims: claims["report_date"] < "2018"))
    assert "\nevaluation_date" not in text and "At 2020-12-31" in text


# Triangles that are given as input.

ORIGIN, DEV = np.indices((8, 8))
YEAR = 2013 + ORIGIN + DEV
# On this triangle the chain ladder is exact, whichever diagonals it is fitted on.
INCREMENTS = np.outer(np.linspace(900, 1250, 8), [30, 25, 15, 10, 8, 6, 4, 2])
RESERVE = INCREMENTS[YEAR > 2020].sum()
LOST = YEAR < 2017
COUNTED_FROM_2017 = np.where(LOST, 0, INCREMENTS).cumsum(axis=1)
CORNERS = {
    "zeros before the true totals": (np.where(LOST, 0, INCREMENTS.cumsum(axis=1)), "cumulative"),
    "zeros before totals from then on": (COUNTED_FROM_2017, "cumulative"),
    "empty before totals from then on": (np.where(LOST, np.nan, COUNTED_FROM_2017), "cumulative"),
    "empty increments": (np.where(LOST, np.nan, INCREMENTS), "incremental"),
}


def chain_ladder(paid, amounts="cumulative", **keys):
    cells = {"origin": 2013 + ORIGIN, "development": DEV + 1, "paid": paid}
    frame = pd.DataFrame({name: values[YEAR <= 2020] for name, values in cells.items()})
    settings = LOCAL | {"input": {"triangles": {"amounts": amounts}} | keys, "models": ["chain_ladder"]}
    return hs.reserve(settings, triangles=frame)["reserve"].set_index("quantity")["estimate"]["total"]


@pytest.mark.parametrize("corner", CORNERS)
def test_a_triangle_without_its_first_diagonals(corner):
    with pytest.raises(IncompleteError, match=r"from 2013-01-01 to 2016-12-31.*complete_from to 2017-01-01"):
        chain_ladder(*CORNERS[corner])
    assert chain_ladder(*CORNERS[corner], complete_from="2017-01-01") == pytest.approx(RESERVE, rel=1e-3)


@pytest.mark.parametrize("keys", [{}, {"complete_from": "2017-01-01"}])
def test_an_empty_corner_before_the_true_totals_does_no_harm(keys):
    assert chain_ladder(np.where(LOST, np.nan, INCREMENTS.cumsum(axis=1)), **keys) == pytest.approx(RESERVE)


@pytest.mark.parametrize(
    ("year", "said"), [(2020, "set evaluation_date to 2019-12-31"), (2017, "complete_from to 2018-01-01")]
)
def test_a_diagonal_that_repeats_the_one_before(year, said):
    with pytest.raises(IncompleteError, match=said):
        chain_ladder(np.where(year == YEAR, 0, INCREMENTS).cumsum(axis=1))
