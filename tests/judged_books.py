"""Books so regular that what a judgement does to them can be worked out by hand."""

import pandas as pd
import pytest
from books import LOCAL, figure, long_triangle, tiny

import hirem_spark as hs

END = "2020-12-31"
WHY = {"reason": "Because."}
KEYS = LOCAL | {"evaluation_date": END, "input": {"as_of": END}, "projection": {"paths": 20}}
PAID = [[100, 200, 220, 220], [100, 150, 165], [200, 600], [100]]


def on_triangle(models=("chain_ladder",), cells=None, keys=None, **judgement):
    cells = long_triangle(2017, paid=PAID) if cells is None else cells
    return hs.reserve(LOCAL | {"models": list(models), "judgement": judgement} | (keys or {}), triangles=cells)


def regular(amount=lambda year, number, paid_in: 100 + number % 3 - 1):
    """Each year has 60 claims, which are paid for four years and then close."""
    claims, payments = [], []
    for year in range(2014, 2021):
        for number in range(60):
            name = f"{year}-{number}"
            claims.append((name, f"{year}-02-01", f"{year + 3}-12-01" if year <= 2017 else None))
            years = range(year, min(year + 3, 2020) + 1)
            payments += [(name, f"{paid_in}-06-30", amount(year, number, paid_in)) for paid_in in years]
    book = tiny(claims, payments)
    book["claims"]["occurrence_date"] = book["claims"]["report_date"]
    return book


def on_claims(book, models, keys=None, **judgement):
    return hs.reserve(KEYS | {"models": models, "judgement": judgement} | (keys or {}), **book)


def outstanding(results, quantity="outstanding"):
    rows = results["reserve"].query("segment == 'all' and quantity == @quantity")
    return rows.set_index("model")["estimate"]


def assert_ties(results, models):
    for model in models:
        whole = figure(results, model, "outstanding")
        for table, column in (("reserve_by_accident_year", "estimate"), ("outstanding_cash_flows", "estimate")):
            rows = results[table].query("segment == 'all' and model == @model and quantity == 'outstanding'")
            assert rows.empty or rows[column].sum() == pytest.approx(whole), (model, table)
        years = results["ultimates"].query("segment == 'all' and model == @model")
        assert years["outstanding"].sum() == pytest.approx(whole)
    for model, claims in results["claim_reserves"].groupby("model"):
        assert claims["estimate"].sum() == pytest.approx(figure(results, model))
        assert claims["outstanding"].sum() == pytest.approx(figure(results, model, "outstanding_reported"))


def with_young_segment():
    cells = long_triangle(2017, paid=PAID).assign(line="old")
    return pd.concat([cells, long_triangle(2019, paid=[[10, 20], [10]]).assign(line="new")])
