"""Each breakdown of a reserve has the right keys and the right amounts under them."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, tiny
from closed_forms import CONSTANT, END, Parameters, book, develop, monthly_claims, settings, steps_to_go

import hirem_spark as hs

SEGMENTS = ["line=fire", "line=motor"]


@pytest.fixture(scope="module")
def data():
    fire = monthly_claims(range(36), [4, 2]).assign(line="fire")
    motor = monthly_claims(range(36), [3, 3]).assign(line="motor")
    return develop(pd.concat([fire, motor], ignore_index=True))


@pytest.fixture(scope="module")
def results(data):
    return hs.reserve(settings(4, False, models=["chain_ladder", CONSTANT], segment_by="line"), **data)


def rows_of(results, table, model, segment="line=fire"):
    return results[table].query("model == @model and segment == @segment")


def test_the_total_comes_first_and_adds_up_independent_chain_ladders(results):
    assert results["reserve"]["segment"].drop_duplicates().tolist() == ["all", *SEGMENTS]
    assert results["reserve"].query("segment == 'all'")["model"].is_monotonic_increasing
    estimates = [figure(results, "chain_ladder", segment=segment) for segment in SEGMENTS]
    errors = [figure(results, "chain_ladder", column="sd", segment=segment) for segment in SEGMENTS]
    assert figure(results, "chain_ladder") == pytest.approx(sum(estimates))
    assert figure(results, "chain_ladder", column="sd") == pytest.approx(np.hypot(*errors))


@pytest.mark.parametrize(
    ("table", "quantity", "key", "origin"),
    [
        ("reserve_by_period", "rbns", "rep_period", "report_date"),
        ("reserve_by_accident_year", "total", "accident_year", "occurrence_date"),
    ],
)
def test_the_chain_ladder_by_origin(data, results, table, quantity, key, origin):
    paid = data["payments"].merge(data["claims"].query("line == 'fire'"))
    year = paid[origin].dt.year
    triangle = paid.groupby([year, paid["date"].dt.year - year])["amount"].sum().unstack().cumsum(axis=1).to_numpy()
    first = triangle[:2, 1].sum() / triangle[:2, 0].sum()
    second = triangle[0, 2] / triangle[0, 1]
    rows = rows_of(results, table, "chain_ladder").query("quantity == @quantity")
    assert rows[key].tolist() == {"rep_period": [1, 2, 3], "accident_year": [2018, 2019, 2020]}[key]
    assert rows["estimate"].tolist() == pytest.approx(
        [0, triangle[1, 1] * (second - 1), triangle[2, 0] * (first * second - 1)]
    )


def test_the_chain_ladders_lower_triangle_of_open_claims(data, results):
    fire = data["claims"].query("line == 'fire'")
    years_open = fire["settlement_date"].dt.year.fillna(9999) - fire["report_date"].dt.year
    first_two_years = years_open[fire["report_date"] < "2020-01-01"]
    stays_open = (first_two_years >= 2).sum() / (first_two_years >= 1).sum()
    claims = steps_to_go(fire)
    cells = rows_of(results, "projected_triangles", "chain_ladder").query("measure == 'open'")
    assert cells.set_index(["rep_period", "dev"])["value"].to_dict() == pytest.approx(
        {(2, 3): claims[1], (3, 2): claims[2], (3, 3): claims[2] * stays_open}
    )
    assert figure(results, "chain_ladder", "open_claims", segment="line=fire") == pytest.approx(claims[2] * stays_open)


def test_the_hierarchical_model_cell_by_cell(data, results):
    truth = Parameters.fitted_to(results["records"].query("segment == 'line=fire'"))
    claims = steps_to_go(data["claims"].query("line == 'fire'"))
    open_claims = {(2, 3): claims[1], (3, 2): claims[2], (3, 3): claims[2] * (1 - truth.settles)}
    cost = truth.pays * truth.size
    cells = rows_of(results, "projected_triangles", "constant").set_index(["measure", "rep_period", "dev"])["value"]
    assert cells["open"].to_dict() == pytest.approx(open_claims)
    assert (cells["paid"] / cost).to_dict() == pytest.approx(open_claims)

    # The two unreported claims come next year, and so are paid for a year longer.
    flows = rows_of(results, "cash_flows", "constant")
    open_by_year = np.array([claims[1] + claims[2], open_claims[3, 3], 0])
    assert flows["future_period"].tolist() == [1, 2, 3]
    assert flows["calendar_period"].tolist() == [4, 5, 6]
    assert flows["estimate"].tolist() == pytest.approx(open_by_year * cost)
    assert flows["settlements"].tolist() == pytest.approx(open_by_year * truth.settles)
    assert flows["ibnr"].tolist() == pytest.approx(2 * cost * (1 - truth.settles) ** np.arange(3))
    assert rows_of(results, "reserve_by_period", "constant").query("quantity == 'ibnr'")["rep_period"].tolist() == [4]
    by_year = rows_of(results, "reserve_by_accident_year", "constant").query("quantity == 'ibnr_claims'")
    assert by_year.set_index("accident_year")["estimate"].to_dict() == pytest.approx({2018: 0, 2019: 0, 2020: 2})


def chain_ladder_warnings(paid_by_year, **keys):
    """One open claim a year, with the payments of each of its years."""
    claims = [(str(year), f"{year}-03-01", None) for year in paid_by_year]
    payments = []
    for year, amounts in paid_by_year.items():
        payments += [(str(year), f"{year + lag}-06-01", amount) for lag, amount in enumerate(amounts) if amount]
    keys = LOCAL | {"input": {"as_of": END}, "evaluation_date": END, "models": "chain_ladder"} | keys
    notes = hs.reserve(keys, **tiny(claims, payments))["notes"]
    warnings = notes.query("model == 'chain_ladder' and level == 'warning'")["message"]
    return [one for one in warnings if "of the outstanding" not in one]


@pytest.mark.integration
def test_the_chain_ladder_warns_of_what_it_cannot_see():
    assert chain_ladder_warnings({2018: [5, 5, 5], 2019: [5, 5], 2020: [5]}) == []
    # 2018 has nothing paid either, but no future to reserve for.
    (unpaid,) = chain_ladder_warnings({2018: [0, 0, 0], 2019: [5, 5], 2020: [0]})
    assert unpaid.endswith("get no chain ladder reserve: 2020. `blend` gives them one.")
    thin, no_range = chain_ladder_warnings({2018: [0, 5, 5], 2019: [0, 5], 2020: [5]})
    assert thin.startswith("The paid link ratios from development period 1 come from far smaller amounts")
    assert no_range.startswith("One link ratio gives no standard error")
    assert chain_ladder_warnings({2018: [1, 99, 0], 2019: [1, 99], 2020: [200]}) == [thin]
    slip = {"factors": {"use": {1: 200}, "reason": "Because."}}
    (implausible,) = chain_ladder_warnings({2018: [5, 5, 5], 2019: [5, 5], 2020: [5]}, judgement=slip)
    assert implausible.startswith("The reserve of 1,500 is 50 times the 30 paid so far.")


def test_the_user_is_told_of_a_tail_and_of_each_open_claim_with_a_new_level():
    old = book(20)
    old["claims"]["type"] = ["a", "b"] * 30
    keys = settings(2, False, input={"as_of": END, "covariates": ["type"]}, max_development=4)
    layers = [*CONSTANT["layers"][:2], CONSTANT["layers"][2] | {"formula": "type"}]
    model = hs.HierarchicalModel(CONSTANT | {"layers": layers, "tail": "layers"}).fit(hs.records(keys, **old))
    new = old | {"claims": old["claims"].assign(type=["a", "c"] * 30)}
    notes = " ".join(model.project(hs.records(keys, **new), paths=2)["notes"]["message"])
    still_open = new["claims"].query("type == 'c'")["settlement_date"].isna().sum()
    assert f"the value of 'type' that {still_open} of the claims have" in notes
    assert (
        "Nothing is observed after development period 3. The layers carry their last trend in age on through period 4"
        in notes
    )
    assert "Case reserves" not in notes


class TenACell(hs.TriangleMethod):
    def project(self, segment):
        # What it says of the observed cells must not count.
        expected = np.where(segment.future, 10.0, np.nan)
        return segment.projection(expected, np.stack([expected] * segment.paths))


def test_a_users_method_by_reporting_period():
    results = hs.reserve(settings(4, False, models="chain_ladder"), methods=[TenACell("ten")], **book(5))
    rows = rows_of(results, "reserve_by_period", "ten", "all").query("quantity == 'rbns'").set_index("rep_period")
    assert rows["estimate"].to_dict() == rows["q50"].to_dict() == {1: 0, 2: 10, 3: 20}
