"""Claims in several parts, such as damage and injury: added up, filtered or made segments."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, assert_same, figure
from readings import BOOK, CLOSED, RUNS, build, lines, runs

import hirem_spark as hs
from hirem_spark.development.building import read as reading
from hirem_spark.pyfunc import ReservingModel


def in_parts():
    """Each claim as damage and injury. Its damage is closed from the start, and for half of them is the same sum."""
    share = np.where(RUNS["claim_id"].astype(int) % 2, 0.5, 0.25)
    damage = RUNS.assign(part="damage", paid=RUNS["paid"] * share, incurred=RUNS["paid"] * share, status="closed")
    injury = RUNS.assign(part="injury", paid=RUNS["paid"] - damage["paid"], incurred=RUNS["incurred"] - damage["paid"])
    return pd.concat([damage, injury], ignore_index=True)


def test_a_row_per_part_of_a_claim():
    rows = in_parts()
    latest = rows[rows["date"] == "2020-12-31"].groupby("part")["paid"].sum()
    with pytest.raises(hs.InputError, match="conflicting_claims to sum"):
        runs(rows)
    added = runs(rows.sample(frac=1, random_state=1), checks={"conflicting_claims": "sum"})
    assert_same(runs(RUNS), added, ["records", "reconciliation"], exact=False)
    for treatment, part in (("keep_first", "damage"), ("keep_last", "injury")):
        checks = {"conflicting_claims": treatment, "doubtful_statuses": "accept", "no_open_claims": "accept"}
        results = runs(rows, checks=checks, amounts="cumulative")
        found = lines(results)
        dropped = sum(amount for line, amount in found.items() if line.startswith("Dropped"))
        assert found["Total in the input"] == BOOK.paid
        assert (found["Total in the triangles"], -dropped) == pytest.approx(
            (latest[part], BOOK.paid - latest[part]), abs=0.02
        )
        checks = results["data_checks"].set_index("check")["amount"]
        assert checks[["conflicting_claims", "duplicate_claims"]].sum() == pytest.approx(-dropped, abs=0.02)


def test_parts_in_segments_or_a_filter_are_not_added_to_each_other():
    rows = in_parts()
    latest = rows[rows["date"] == "2020-12-31"].groupby("part")["paid"].sum()
    sources = {"snapshots": CLOSED, "checks": {"conflicting_claims": "sum"}}
    results = build(sources, {"segment_by": "part"}, snapshots=rows)
    assert results["records"].groupby("segment")["net_paid"].sum().tolist() == pytest.approx(latest.tolist())
    assert f"{len(BOOK.claims)} claims" in repr(results)
    injury = build(sources | {"filter": {"include": {"part": "injury"}}}, snapshots=rows)
    assert lines(injury)["Total in the triangles"] == pytest.approx(latest["injury"], abs=0.01)


def test_a_ledgers_claim_is_open_while_any_part_is():
    early = BOOK.claims.assign(settlement_date=BOOK.claims["report_date"])
    results = build({"checks": {"conflicting_claims": "sum"}}, claims=pd.concat([early, BOOK.claims]))
    assert_same(build(), results, ["records"])
    with pytest.raises(hs.InputError, match="do not say which part"):
        parts = pd.concat([BOOK.claims.assign(type="T9"), BOOK.claims])
        build({"checks": {"conflicting_claims": "sum"}}, {"segment_by": "type"}, claims=parts)


@pytest.mark.parametrize("flat", [False, True])
def test_a_filter_on_the_payments_keeps_all_the_claims(flat):
    kinds = BOOK.by_kind()
    frames = (
        dict.fromkeys(("claims", "payments"), BOOK.claims.merge(kinds, how="left")) if flat else {"payments": kinds}
    )
    results = build({"filter": {"include": {"kind": "Expense"}}}, **frames)
    assert_same(build(payments=kinds[kinds["kind"] == "expense"]), results, ["records"])
    indemnity = kinds[kinds["kind"] == "indemnity"]["amount"].sum()
    assert lines(results)["Payments left out by input.filter"] == pytest.approx(-indemnity)


SEGMENTED = {"segment_by": ["kind", "type"], "models": ["chain_ladder", "multiplicative"], "projection": {"paths": 4}}


@pytest.mark.integration
@pytest.mark.parametrize("engine", ["local", "spark"])
def test_segments_of_the_payments(engine, request, monkeypatch):
    if engine == "spark":
        request.getfixturevalue("spark")
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 1000)
    flat = BOOK.claims.merge(BOOK.by_kind(), how="left")
    results = build(keys=SEGMENTED | {"engine": engine}, job=hs.reserve, claims=flat, payments=flat)
    assert f"{len(BOOK.claims)} claims, {BOOK.paid:,.2f} paid" in repr(results)
    for kind, payments in BOOK.by_kind().groupby("kind"):
        alone = build(keys=SEGMENTED | {"segment_by": "type"}, job=hs.reserve, payments=payments.drop(columns="kind"))
        for model in SEGMENTED["models"]:
            expected = figure(alone, model, segment="type=T2")
            assert figure(results, model, segment=f"kind={kind}, type=T2") == pytest.approx(expected)


@pytest.mark.integration
def test_parts_through_the_stages_a_bridge_and_a_logged_model():
    frames = {"claims": BOOK.claims, "payments": BOOK.by_kind()}
    keys = LOCAL | SEGMENTED | {"input": {"claims": {}, "payments": {}}, "evaluation_date": "2019-12-31"}
    whole = hs.reserve(keys, output="whole", **frames)
    hs.records(keys, output="staged", **frames)
    hs.fit(keys, output="staged")
    assert_same(whole, hs.project(keys, output="staged"), ["reserve", "claim_reserves"])
    with pytest.raises(hs.InputError, match="A treaty applies to a whole claim"):
        hs.project(keys | {"valuation": {"reinsurance": {"retention": 1000}}}, output="staged")

    bridge = hs.reserve(keys | {"evaluation_date": "2020-12-31", "previous": "whole"}, **frames)["bridge"]
    paid = bridge.query("segment == 'all' and line == 'payments'")["amount"].item()
    assert -paid == pytest.approx(BOOK.payments.query("date >= '2020'")["amount"].sum())

    model = ReservingModel(whole.models["multiplicative"]._method)
    expenses_only = BOOK.claims.merge(BOOK.by_kind().query("kind == 'expense'"), how="left")
    for frame in (BOOK.claims, expenses_only):
        predicted = model.predict(frame, {"evaluation_date": "2019-12-31"})
        assert predicted["estimate"].sum() == pytest.approx(figure(whole, "multiplicative"))


def test_a_logged_model_reads_claims_as_its_fit_did():
    wide = BOOK.in_two_kinds().drop(columns="amount")
    flat = BOOK.claims.drop(columns="settlement_date").merge(wide, how="left")
    flat[["indemnity", "expense"]] *= -1
    sources = {
        "claims": {"columns": {"settlement_date": None}},
        "payments": {"columns": {"amount": ["indemnity", "expense"]}, "sign": -1},
    }
    layers = [
        {"name": "payment", "family": "binomial", "formula": "dev + (payments_to_date > 1)"},
        {"name": "size", "family": "gamma", "given": "payment", "formula": "dev"},
    ]
    keys = {
        "models": [{"name": "own", "layers": layers}],
        "projection": {"ibnr": False, "parameter_uncertainty": False},
    }
    results = build(sources, keys, hs.reserve, claims=flat, payments=flat)
    predicted = ReservingModel(results.models["own"]._method).predict(flat)
    assert predicted["estimate"].sum() == pytest.approx(figure(results, "own"))


def test_case_reserves_must_be_divided_like_the_payments():
    balances = BOOK.case_reserves()
    keys = {"segment_by": "kind"}
    with pytest.raises(hs.InputError, match="the case reserves have no such column"):
        build(keys=keys, payments=BOOK.by_kind(), case_reserves=balances)
    fees = balances.drop_duplicates("claim_id").assign(kind="expense", case_reserve=10.0)
    released = balances.query("case_reserve == 0").assign(kind="expense")
    fees = pd.concat([fees, released]).drop_duplicates(["claim_id", "date"], keep="last")
    both = pd.concat([balances.assign(kind="indemnity"), fees])
    expected = [10 * BOOK.open, build(case_reserves=balances)["claim_states"]["case_reserve"].sum()]
    states = build(keys=keys, payments=BOOK.by_kind(), case_reserves=both)["claim_states"]
    assert states.groupby("segment")["case_reserve"].sum().tolist() == pytest.approx(expected)
    together = build({"filter": {"exclude": {"kind": "other"}}}, payments=BOOK.by_kind(), case_reserves=both)
    assert together["claim_states"]["case_reserve"].sum() == pytest.approx(sum(expected))


def test_a_label_that_no_source_has():
    with pytest.raises(hs.InputError, match=r"no column 'knid'.*Did you mean 'kind'"):
        build(keys={"segment_by": "knid"}, payments=BOOK.by_kind())
