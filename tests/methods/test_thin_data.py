"""No thin cell, stray old claim or unpaid origin sets a method's reserve."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, long_triangle, said
from closed_forms import mack
from judged_books import KEYS, regular

import hirem_spark as hs
from hirem_spark.methods.credibility import reach_of_claims

# The share of the ultimate that is paid by the end of each year.
PAID = np.array([0.2, 0.6, 0.85, 0.95, 1, 1, 1])


def steady(ultimates, pattern=PAID):
    return [list(ultimate * pattern[: len(ultimates) - origin]) for origin, ultimate in enumerate(ultimates)]


def reserve(cells, *models, **keys):
    return hs.reserve(LOCAL | {"models": list(models), "projection": {"paths": 20}} | keys, triangles=cells)


def codes(results):
    return set(results["notes"]["code"])


@pytest.mark.parametrize(
    ("claims", "reach"),
    [
        ([100, 100, 100], 3),
        ([1, 0, 0, 0, 100, 100, 100], 3),
        ([1, 0, 2, 0, 100, 100, 100], 3),
        ([2, 100, 100, 100], 3),
        ([0, 0, 100, 100], 2),
        ([0, 0, 100], 1),
        ([0, 2, 100], 2),
        # A small book, a growing one, and an old block that is large enough to show a pattern.
        ([1, 2, 1, 2], 4),
        ([20, 40, 80, 160], 4),
        ([40, 0, 0, 5000, 5000], 5),
    ],
)
def test_only_stray_claims_are_beyond_the_reach(claims, reach):
    assert reach_of_claims(np.array(claims)) == reach


def with_old_claim(year):
    """The regular book owes 36,000. The old claim is paid a little, and much more years later."""
    book = regular()
    reported = f"{year}-03-01"
    claim = {"claim_id": "old", "report_date": reported, "occurrence_date": reported, "settlement_date": "2019-07-01"}
    payments = pd.DataFrame({"claim_id": "old", "date": [f"{year}-04-01", "2019-06-01"], "amount": [1, 900]})
    claims = pd.concat([book["claims"], pd.DataFrame([claim])], ignore_index=True)
    return {"claims": claims, "payments": pd.concat([book["payments"], payments], ignore_index=True)}


@pytest.mark.integration
@pytest.mark.parametrize("year", [2003, 2011])
def test_one_very_old_claim_sets_no_pattern(year):
    models = ["chain_ladder", "bornhuetter_ferguson", "cape_cod", "closure", "direct"]
    results = hs.reserve(KEYS | {"models": models}, **with_old_claim(year))
    for model in models:
        assert figure(results, model, "outstanding") == pytest.approx(36_000, rel=0.05), model


@pytest.mark.integration
def test_one_very_old_claim_does_not_move_the_hierarchical_model_or_the_blend():
    results = hs.reserve(KEYS | {"models": ["blend", "auto"]}, **with_old_claim(2003))
    for model in ("blend", "auto"):
        assert figure(results, model, "outstanding") == pytest.approx(36_000, rel=0.05), model
    assert results["blend"]["estimate"].to_numpy() == pytest.approx(36_000, rel=0.1)


def test_a_stray_old_origin_of_a_given_triangle_sets_no_factor():
    rows = [[1] * 8 + [40] * 2, [0] * 9, [0] * 8, *steady([1000] * 7)]
    results = reserve(long_triangle(2011, paid=rows), "chain_ladder")
    assert figure(results, "chain_ladder", "outstanding") == pytest.approx(1400, rel=0.01)


def test_a_factor_from_a_thin_cell_adds_what_it_added_before():
    """The one link ratio of the last step is 500. It would make 1,000 of each later origin 500,000."""
    cells = long_triangle(2017, paid=[[1, 1, 1, 500], [400, 1000, 1000], [400, 1000], [400]])
    results = reserve(cells, "chain_ladder")
    assert figure(results, "chain_ladder", "total") == pytest.approx(600 + 3 * 499, rel=0.3)
    assert "thin_factor" in codes(results)

    chosen = reserve(cells, "chain_ladder", judgement={"factors": [{"use": {3: 2.0}, "reason": "Because."}]})
    assert figure(chosen, "chain_ladder", "total") == pytest.approx(600 + 3 * 1000, rel=0.01)
    assert "thin_factor" not in codes(chosen)


@pytest.mark.parametrize("ultimates", [[10, 100, 1000, 30_000], [5, 1000, 1000, 1000, 1000], [1, 50]])
def test_a_growing_book_keeps_the_textbooks_chain_ladder(ultimates):
    rows = steady(ultimates)
    rows[0] = [rows[0][0] * 1.1, *rows[0][1:]]
    cells = long_triangle(2021 - len(rows), paid=rows)
    triangle = cells.pivot(index="origin", columns="development", values="paid").to_numpy()
    textbook = mack(triangle).total()
    results = reserve(cells, "chain_ladder")
    assert figure(results, "chain_ladder", "total") == pytest.approx(textbook.mean.item())
    assert figure(results, "chain_ladder", "total", "sd") == pytest.approx(textbook.sd.item(), nan_ok=True)
    assert "thin_factor" not in codes(results)


def test_a_first_period_that_is_mostly_empty_multiplies_no_large_amount():
    cells = long_triangle(2017, paid=[[0, 900, 1000, 1000], [0.01, 900, 1000], [0, 900], [300]])
    # The newest origin adds about 900, as the others did, and then a ninth.
    assert figure(reserve(cells, "chain_ladder"), "chain_ladder", "total") == pytest.approx(100 + 1033, rel=0.02)


def test_a_new_segment_with_one_earlier_claim_is_reserved():
    book = regular()
    book["claims"]["line"] = np.where(book["claims"]["claim_id"].str.match("2020-[1-3].|2017-0"), "new", "old")
    results = hs.reserve(KEYS | {"models": ["direct", "chain_ladder"], "segment_by": "line"}, **book)
    for model in ("direct", "chain_ladder"):
        assert figure(results, model, "outstanding") == pytest.approx(36_000, rel=0.05), model


def test_a_case_reserve_of_next_to_nothing_multiplies_no_other():
    """The oldest origin paid 300 on a reserve of 1. The others hold 1,500, and pay as they hold."""
    paid = [[500, 1000, 1300], [500, 1000], [500]]
    case = [[500, 1, 0], [1000, 500], [1000]]
    incurred = [np.add(*row) for row in zip(paid, case, strict=True)]
    results = reserve(long_triangle(2018, paid=paid, incurred=incurred), "case_development")
    held_at_the_end = results["tail_basis"]["case_reserves"].item()
    assert figure(results, "case_development", "total") + held_at_the_end == pytest.approx(1500, rel=0.1)


@pytest.mark.integration
def test_no_member_is_absurd_in_the_thin_segments_of_a_real_book(shared):
    columns = {"claim_id": "occurrence_number", "date": "eval_date", "occurrence_date": "loss_date"}
    columns |= {"report_date": "rept_date", "paid": "total_paid", "incurred": "total_incurred"}
    source = {"path": str(shared / "data/lossrx/snapshots.csv"), "columns": columns, "closed": ["C", "I"]}
    models = ["blend", "chain_ladder", "incurred_chain_ladder", "case_development", "bornhuetter_ferguson"]
    keys = {"input": {"snapshots": source}, "segment_by": "claim_type", "projection": {"paths": 20}}
    results = hs.reserve(LOCAL | keys | {"models": models})
    for model in models:
        assert 5e6 < figure(results, model, "outstanding") < 30e6, model
    assert results["blend"]["estimate"].max() < 30e6


@pytest.mark.parametrize("newest", [0, 0.01])
@pytest.mark.parametrize("columns", [["paid"], ["paid", "incurred"], ["paid", "incurred", "premium"]])
def test_the_blend_reserves_for_a_newest_origin_that_shows_next_to_nothing(columns, newest):
    cells = long_triangle(2014, paid=steady([1000] * 7), incurred=steady([1000] * 7, np.sqrt(PAID))).assign(
        premium=1500
    )
    cells.loc[cells["origin"] == 2020, ["paid", "incurred"]] = newest
    results = reserve(cells[["origin", "development", *columns]], "blend")
    # The older origins owe 600, and the newest what a usual one pays after its first year.
    # On incurred amounts, it owes what a usual one incurs after its first year.
    members = results["blend"]
    on_incurred = members["member"].isin(["incurred_chain_ladder", "case_development"])
    owed = 600 + 1000 * np.where(on_incurred, 1 - np.sqrt(PAID[0]), 1 - PAID[0])
    assert members["outstanding"].to_numpy() == pytest.approx(owed, rel=0.1)
    assert figure(results, "blend", "outstanding") == pytest.approx(members["weight"] @ owed, rel=0.1)
    assert "Next to nothing is paid yet for 2020" in said(results, "warning")


@pytest.mark.integration
def test_the_reserve_of_the_newest_origin_has_no_jump():
    reserves = []
    for newest in np.linspace(0, 30, 7):
        cells = long_triangle(2014, paid=[*steady([1000] * 7)[:-1], [newest]])
        reserves.append(figure(reserve(cells, {"name": "blend", "weights": {"chain_ladder": 1}}), "blend", "total"))
    assert np.abs(np.diff(reserves)).max() < 400
    assert reserves[-1] == pytest.approx(600 + 4 * 30)


@pytest.mark.parametrize("how", ["no premium", "zeros for years", "not given"])
def test_a_book_that_has_stopped_gets_no_reserve_for_its_empty_origins(how):
    slow = np.array([0.1, 0.2, 0.4, 0.7, 1, 1, 1])
    empty = 2 if how == "zeros for years" else 1
    ultimates = [1000] * (7 - empty) + [0] * empty
    cells = long_triangle(2014, paid=steady(ultimates, slow))
    if how == "no premium":
        cells["premium"] = np.where(cells["origin"] == 2020, 0, 1500)
    if how == "not given":
        cells = cells[cells["origin"] < 2020]
    results = reserve(cells, "blend", evaluation_date="2020-12-31")
    assert figure(results, "blend", "total") == pytest.approx(900 if empty == 2 else 1700)
    assert "origin_from_exposure" not in codes(results)


def test_one_segment_that_has_stopped_takes_no_reserve_from_another():
    cells = long_triangle(2014, paid=steady([1000] * 6 + [0]))
    lines = pd.concat([cells.assign(line="unpaid"), cells[cells["origin"] < 2020].assign(line="stopped")])
    results = reserve(lines, "blend", segment_by="line")
    assert figure(results, "blend", "total", segment="line=stopped") == pytest.approx(600)
    assert figure(results, "blend", "total", segment="line=unpaid") == pytest.approx(1400)


def test_the_chain_ladder_names_the_origin_that_it_leaves_without_a_reserve():
    results = reserve(long_triangle(2014, paid=steady([1000] * 6 + [0])), "chain_ladder")
    assert figure(results, "chain_ladder", "total") == pytest.approx(600)
    assert "get no chain ladder reserve: 2020" in said(results, "warning")


def lag_triangle(increments, months_each):
    """Each origin pays the same increments."""
    ends = pd.date_range("2019-01-01", periods=len(increments) + 1, freq=f"{months_each}MS")[1:] - pd.Timedelta(days=1)
    paid = np.cumsum(increments)
    cells = [(origin, end, paid[lag]) for row, origin in enumerate(ends) for lag, end in enumerate(ends[row:])]
    return pd.DataFrame(cells, columns=["origin", "development", "paid"])


@pytest.mark.parametrize(("periods", "months_each"), [(12, 1), (18, 1), (6, 3)])
def test_a_fitted_tail_falls_as_fast_as_the_triangles_own_periods(periods, months_each):
    increments = 1e6 * 0.65 ** np.arange(200)
    results = reserve(lag_triangle(increments[:periods], months_each), "chain_ladder")
    tail = figure(results, "chain_ladder", "outstanding") - figure(results, "chain_ladder", "total")
    assert tail == pytest.approx(periods * increments[periods:].sum(), rel=0.5)


@pytest.mark.parametrize("months", [12, 18])
def test_the_tail_of_a_short_health_triangle_is_no_longer_than_the_triangle(months):
    """Most is paid in three months, and the rest falls ever more slowly, as a power of the lag."""
    increments = 1e6 * np.append([0.2, 0.5], 0.18 / np.arange(1, months - 1) ** 2.0)
    results = reserve(lag_triangle(increments, 1), "chain_ladder")
    tail = figure(results, "chain_ladder", "outstanding") - figure(results, "chain_ladder", "total")
    assert 0 < tail / (months * increments[-1]) < months
