"""Spellings that differ in case, spaces or width are one segment, level or status."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, assert_same
from readings import BOOK, CLOSED, RUNS, assert_same_triangles, build, runs, warnings

import hirem_spark as hs
from hirem_spark.inputs.labels import label_key
from hirem_spark.pyfunc import ReservingModel

FULL_WIDTH = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}
FORMS = [str, str.upper, str.lower, lambda text: " ".join(text), lambda text: text.translate(FULL_WIDTH)]


def misspelt(rows, name, dated_by):
    """From 2015 on, the column's values come in five spellings."""
    forms = np.where(rows[dated_by] >= "2015", np.arange(len(rows)) % len(FORMS), 0)
    return rows.assign(**{name: [FORMS[form](text) for form, text in zip(forms, rows[name], strict=True)]})


CLAIMS = misspelt(BOOK.claims, "type", "report_date")


def test_what_is_one_label():
    assert {label_key(form("Motor TPL")) for form in FORMS} == {label_key(" motor\u00a0 tpl ")}
    assert len({label_key(text) for text in ("Motor 1", "Motor 2", "Motor-1", "Mötor 1")}) == 4


@pytest.mark.parametrize(
    ("sources", "keys"),
    [({}, {"segment_by": "type"}), ({"covariates": ["type"]}, {}), ({"filter": {"exclude": {"type": "t 2"}}}, {})],
)
def test_segments_levels_and_filters(sources, keys):
    assert_same(build(sources, keys), build(sources, keys, claims=CLAIMS), ["records", "triangles"])


def test_the_first_spelling_is_shown_whatever_the_files_and_the_order(tmp_path):
    shuffled = CLAIMS.sample(frac=1, random_state=1)
    for number, (_, rows) in enumerate(shuffled.groupby("type")):
        rows.to_csv(tmp_path / f"claims{number}.csv", index=False)
    keys = LOCAL | {"segment_by": "type", "input": {"claims": str(tmp_path / "claims*.csv")}}
    results = hs.records(keys, payments=BOOK.payments)
    assert set(results["records"]["segment"]) == {"type=T1", "type=T2", "type=T3"}
    assert "type: 't1' is 'T1'" in results["data_checks"].set_index("check").loc["spellings", "examples"]


def test_a_claims_rows_and_a_payments_kinds_may_differ_in_spelling():
    flat = misspelt(BOOK.flat(), "type", "date")
    keys = {"segment_by": "type"}
    assert_same_triangles(build(keys=keys), build(keys=keys, claims=flat, payments=flat))
    kinds = BOOK.by_kind()
    keys = {"segment_by": "kind"}
    assert_same(
        build(keys=keys, payments=kinds), build(keys=keys, payments=misspelt(kinds, "kind", "date")), ["records"]
    )


def test_statuses_and_segments_of_loss_runs():
    rows = misspelt(misspelt(RUNS, "status", "date"), "type", "date")
    results = runs(rows, {"segment_by": "type"}, open=["OPEN"])
    assert_same(runs(RUNS, {"segment_by": "type"}), results, ["records"])
    assert warnings(results) == []


@pytest.mark.integration
def test_a_stored_model_finds_its_segments_and_levels():
    claims = BOOK.claims.assign(line=np.where(BOOK.claims.index % 2, "Motor", "Home"))
    keys = {"segment_by": "line", "models": ["glm"], "projection": {"paths": 10, "ibnr": False}}
    model = hs.HierarchicalModel("glm").fit(build({"covariates": ["type"]}, keys, claims=claims))
    flat = claims.merge(BOOK.payments, how="left")
    shouted = flat.assign(line=flat["line"].str.upper(), type=flat["type"].str.lower())
    stored = ReservingModel(model._method)
    pd.testing.assert_frame_equal(stored.predict(flat), stored.predict(shouted))


def test_claims_that_change_segment_are_reported_with_their_paid():
    moved = RUNS["claim_id"].isin(RUNS["claim_id"][:20]) & (RUNS["date"] == "2020-12-31")
    rows = RUNS.assign(type=RUNS["type"].mask(moved, "T9"))
    found = runs(rows, {"segment_by": "type"})["data_checks"].set_index("check").loc["changed_segments"]
    assert (found["count"], found["amount"]) == (20, pytest.approx(RUNS["paid"][moved].sum()))
    ties = runs(rows, {"segment_by": "type"})["notes"].query("code == 'segment_tie_out'")["message"]
    assert ties.str.contains(rf"type=T9 .* take off 0\.00 .* add {found['amount']:,.2f}").sum() == 1
    assert warnings(runs(rows, {"segment_by": "type", "evaluation_date": "2019-12-31"})) == []
    assert warnings(build({"snapshots": CLOSED, "covariates": ["type"]}, snapshots=rows)) == []
