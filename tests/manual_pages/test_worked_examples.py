"""Each worked example of the methods paper, recomputed by the product."""

import re
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, long_triangle
from pages import DOCS
from scipy import sparse

import hirem_spark as hs
from hirem_spark.calendar_risk import YEARLY_SD, CalendarRisk
from hirem_spark.flows import Flows, Formula, cells_of
from hirem_spark.judgement.large_claims import _shares_by_dev
from hirem_spark.methods.blend.holdouts import Holdout, Prediction
from hirem_spark.methods.blend.weights import weights_from
from hirem_spark.methods.tail.rates import Rate, TailRates
from hirem_spark.methods.tail.views import Views

PAPER = (DOCS / "methods" / "paper.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^### (.*?)\n(.*?)(?=^#)", PAPER, re.S | re.M))
NO_TAIL = {"tail_factor": [{"factor": 1, "basis": basis, "reason": "None."} for basis in ("paid", "incurred")]}
LAYERS = [
    {"name": "settlement", "family": "binomial", "formula": "C(dev)"},
    {"name": "payment", "family": "binomial", "formula": "settlement"},
    {"name": "size", "family": "gamma", "given": "payment", "formula": "1"},
]


@cache
def of_triangles():
    """The amounts are read from the paper's table."""
    rows = [line.split("|")[2:-1] for line in re.findall(r"^\| 202\d \|.*", PAPER, re.M)]
    paid, held = ([[float(cell) for cell in row[at : at + 3] if cell.strip()] for row in rows] for at in (0, 3))
    incurred = [np.add(*pair).tolist() for pair in zip(paid, held, strict=True)]
    cells = long_triangle(2022, paid=paid, incurred=incurred)
    cells["premium"] = cells["origin"].map(dict(enumerate((float(row[6]) for row in rows), 2022)))
    models = ["chain_ladder", "incurred_chain_ladder", "case_development", "bornhuetter_ferguson", "cape_cod"]
    keys = {"models": models, "judgement": NO_TAIL | {"select": {"model": "chain_ladder", "reason": "Plain."}}}
    keys |= {"valuation": {"discounting": {"rate": 0.03}}, "projection": {"paths": 10}}
    return hs.reserve(LOCAL | keys, triangles=cells.assign(expected_loss_ratio=0.8))


@cache
def of_claims():
    closing = {2022: [50, 30, 20], 2023: [50, 30, 20], 2024: [70, 30]}
    years = [(year, year + age) for year, counts in closing.items() for age in np.repeat(range(len(counts)), counts)]
    dates = [(date(year, 1, 1), date(closed, 6, 30)) for year, closed in years]
    claims = pd.DataFrame(dates, columns=["report_date", "settlement_date"]).rename_axis("claim_id").reset_index()
    claims["settlement_date"] = claims["settlement_date"].where(claims["settlement_date"] < date(2025, 1, 1))
    payments = claims[["claim_id"]].assign(date=claims["settlement_date"], amount=50.0).dropna()
    keys = {"models": ["chain_ladder", "closure", "direct", {"name": "layers", "layers": LAYERS}]}
    keys |= {"evaluation_date": "2024-12-31", "input": {"as_of": "2024-12-31"}, "projection": {"paths": 10}}
    keys |= {"valuation": {"reinsurance": {"retention": 30}}}
    return hs.reserve(LOCAL | keys, claims=claims, payments=payments)


def reserve(model, places=1):
    return f"{figure(of_triangles(), model, 'total'):.{places}f}"


def chain_ladder():
    return [f"{reserve('chain_ladder', 0)} in all", f"{figure(of_triangles(), 'chain_ladder', 'total', 'sd'):.1f}"]


def closure():
    amounts = [round(figure(of_claims(), model), -2) for model in ("closure", "chain_ladder")]
    return [f"about {amounts[0]:,.0f}", f"gives {amounts[1]:,.0f}"]


def hierarchical():
    results = of_claims()
    _, second, third = results["shift_weights"]["weight"]
    return [f"= {second:g} for the second", f"= {third:g} for the third", f"is {figure(results, 'layers'):,.0f}"]


def unreported():
    accidents = pd.Series(pd.date_range("2021-01-01", "2024-12-01", freq="MS").repeat(100)) + pd.Timedelta(days=14)
    delays = np.tile(np.repeat([0, 31, 61], [50, 30, 20]), 48)
    reports = accidents + pd.to_timedelta(delays, "D")
    claims = pd.DataFrame({"claim_id": accidents.index, "occurrence_date": accidents, "report_date": reports})
    claims["settlement_date"] = reports + pd.Timedelta(days=400)
    payments = claims[["claim_id"]].assign(date=claims["settlement_date"], amount=50.0)
    keys = {"models": ["chain_ladder"], "evaluation_date": "2024-12-31"}
    years = hs.reserve(LOCAL | keys, claims=claims, payments=payments)["ultimates"]
    return [f"so {years['unreported_claims'].sum():.0f} are unreported"]


def large_claims():
    shares = _shares_by_dev(excess=np.array([30.0, 30, 30]), cost=np.array([900.0, 300, 10]), large_claims=1)
    return [f"= {shares[0]:.0%}", f"it is {shares[-1]:.1%}"]


def tail():
    class Given(Views):
        def _amount(self, rates):
            return rates.paid_per_open.after

    def view(amount, error):
        return TailRates(*[Rate([], amount)] * 4, 0, 0, 0, 0.5, error)

    views = [view(100, 0.5), view(300, 0.5)]
    found = [Given(None, None).weighed(*views, by_case).views for by_case in (None, view(200, 0.25))]
    without, whole = (100 / own[0].relative for own in found)
    return [f"they give {without:.0f}", f"{found[1][2].weight:.0%}", f"the tail is {whole:.0f}"]


def blend():
    errors = {"auto": 1, "direct": -1, "chain_ladder": 5**0.5}
    past = Holdout(1, 0, {name: Prediction(error, sd=1) for name, error in errors.items()})
    weights = list(weights_from({"auto": 3, "direct": 2, "chain_ladder": 0.25}, [past]).values())
    return [*(f"{weight:.1%}" for weight in weights), f"{np.dot(weights, [100, 110, 140]):.1f}"]


def calendar_risk():
    cells = cells_of(np.ones(4), origin=1, period=np.arange(1, 5), now=1)
    certain = Formula(sparse.csr_matrix((1, 1)), sparse.csr_matrix((1, 1)), np.zeros(1))
    errors = Flows(cells, certain, CalendarRisk(YEARLY_SD, 1.0, seed=1)).sums_by_period().sd
    return [f"{errors[0]:.1%}", f"{errors[3]:.1%}"]


def one_year():
    view = of_triangles()["one_year"].set_index("model").loc["chain_ladder"]
    return [f"deviation of {view['sd_without_tail']:.1f}"]


def valued(results, model, quantity, basis):
    return results["valuation"].set_index(["model", "quantity", "basis"])["estimate"][model, quantity, basis]


EXAMPLES = {
    "Chain ladder": chain_ladder,
    "Incurred chain ladder": lambda: [f"the reserve is {reserve('incurred_chain_ladder', 0)}."],
    "Case development": lambda: [reserve("case_development")],
    "Bornhuetter-Ferguson": lambda: [reserve("bornhuetter_ferguson")],
    "Cape Cod": lambda: [reserve("cape_cod")],
    "Payments per claim closed": closure,
    "The hierarchical model": hierarchical,
    "Direct regression": lambda: [f"about {round(figure(of_claims(), 'direct'), -1):,.0f}"],
    "Unreported claims": unreported,
    "Large claims": large_claims,
    "The tail": tail,
    "The blend": blend,
    "The range": calendar_risk,
    "The one-year view": one_year,
    "Net of reinsurance": lambda: [f"net reserve is {valued(of_claims(), 'layers', 'rbns', 'net'):,.0f}"],
    "Discounting": lambda: [f"= {valued(of_triangles(), 'chain_ladder', 'total', 'gross_discounted'):.1f}"],
}


@pytest.mark.parametrize("method", SECTIONS)
def test_the_product_gives_the_figures_of_the_example(method):
    section = " ".join(SECTIONS[method].split())
    assert re.findall(r"\*\*(\w+)\.\*\*", section) == ["Formula", "Source", "Assumptions", "Example"]
    example = section.split("**Example.**")[1]
    assert [text for text in EXAMPLES[method]() if text not in example] == []
