"""Accident years end on 31 December, unless they are those of triangles or of stored results."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from books import LOCAL, config, figure, ledger, long_triangle, quick_and_slow

import hirem_spark as hs
from hirem_spark.config import schema
from hirem_spark.config.loading import load_config

WHY = {"reason": "Because."}


@pytest.fixture
def unset(monkeypatch):
    """Runs a job as the releases did whose years followed the evaluation date."""

    def run(job, keys, **frames):
        with monkeypatch.context() as patch:
            patch.setattr(schema, "CALENDAR_YEAR_END", None)
            results = job(keys, output="old", **frames)
        assert "accident_year_end" not in yaml.safe_load(Path("old/config.yaml").read_text())
        return results

    return run


def year_ends(results):
    return {f"{day:%m-%d}" for day in results["ultimates"]["accident_period_end"]}


@pytest.mark.parametrize(("source", "expected"), [("simulated", "12-31"), ("triangles", None), ("records", None)])
def test_only_claims_with_dates_get_the_default(source, expected):
    keys = {"input": {source: {} if source == "simulated" else "input.csv"}}
    assert load_config(load_config(keys)).accident_year_end == expected


def test_triangles_keep_their_own_origins():
    cells = long_triangle(2018, paid=[[100, 200, 220], [100, 150], [200]])
    cells["origin"] = pd.to_datetime(cells["origin"].astype(str) + "-07-01")
    assert year_ends(hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=cells)) == {"06-30"}


@pytest.mark.integration
def test_premium_is_by_calendar_year_at_march(shared):
    results = hs.reserve(shared / "cases/extracts/premium-years-at-march/config.yaml")
    keys = load_config(shared / "cases/extracts/premium-years-at-march/config.yaml").model_dump(exclude_unset=True)
    stated, shifted = (hs.reserve(keys | {"accident_year_end": end}) for end in ("12-31", "03-31"))
    assert figure(results, "bornhuetter_ferguson", "outstanding") == figure(
        stated, "bornhuetter_ferguson", "outstanding"
    )
    assert figure(shifted, "bornhuetter_ferguson", "outstanding") != figure(
        stated, "bornhuetter_ferguson", "outstanding"
    )


def test_the_year_end_moves_no_reserve_at_june():
    keys = config(models=["direct", "chain_ladder"], evaluation_date="2016-06-30", projection={"paths": 4})
    calendar, fiscal = (hs.reserve(keys | end, **ledger(600)) for end in ({}, {"accident_year_end": "06-30"}))
    assert (year_ends(calendar), year_ends(fiscal)) == ({"12-31"}, {"06-30"})
    assert calendar["reserve"]["estimate"].tolist() == pytest.approx(fiscal["reserve"]["estimate"].tolist())


@pytest.mark.integration
@pytest.mark.parametrize("day", ["2016-03-31", "2016-12-31"])
def test_stored_records_and_fits_keep_the_years_that_they_had(unset, day):
    pd.DataFrame({"accident_year": range(2011, 2017), "premium": 1e5}).to_csv("premium.csv", index=False)
    keys = config(models=["direct", "cape_cod"], evaluation_date=day, projection={"paths": 4})
    keys["input"] = {"simulated": {"claims": 600}, "premium": "premium.csv"}
    keys["judgement"] = {"exclude": {"origins": 2014} | WHY}
    old = unset(hs.reserve, keys)
    again = hs.project(keys, output="old")
    pd.testing.assert_frame_equal(again["ultimates"], old["ultimates"])
    assert ("stored_year_end" in set(again["notes"]["code"])) == (day == "2016-03-31")
    assert year_ends(hs.reserve(keys, output="old")) == {"12-31"}


@pytest.mark.parametrize("day", ["2016-06-30", "2017-03-31"])
@pytest.mark.integration
def test_the_movement_since_a_run_whose_years_followed_its_date_is_by_those_years(unset, day):
    book = ledger(600)
    keys = config(models=["direct", "chain_ladder"], evaluation_date="2016-03-31", projection={"paths": 4})
    old = unset(hs.reserve, keys, **book)
    keys |= {"evaluation_date": day, "previous": "old", "valuation": {"discounting": {"rate": 0.03}}}
    moved, expected = (hs.reserve(keys | end, **book) for end in ({}, {"accident_year_end": "03-31"}))

    assert year_ends(moved) == {"12-31"} and "previous_year_end" in set(moved["notes"]["code"])
    for table in ("movement", "ultimate_changes", "bridge"):
        pd.testing.assert_frame_equal(moved[table], expected[table], atol=1e-6)
    before = moved["ultimate_changes"].query("accident_year <= 2016")["previous_ultimate"]
    assert before.tolist() == pytest.approx(old["ultimates"]["ultimate"].tolist())
    assert "change in ultimate" in expected._repr_html_() and "change in ultimate" not in moved._repr_html_()


def test_a_steady_book_has_no_prior_year_development_across_the_change_of_years(unset):
    book = quick_and_slow("2017-03-31")
    keys = LOCAL | {"models": ["chain_ladder"], "evaluation_date": "2016-03-31"}
    unset(hs.reserve, keys, **book)
    lines = hs.reserve(keys | {"evaluation_date": "2017-03-31", "previous": "old"}, **book)["movement"]
    lines = lines.query("quantity == 'outstanding'").set_index("line")["amount"]
    assert abs(lines["prior-year development"]) < 0.01 * lines["opening reserve"]


def test_each_runs_selection_keeps_its_own_years(unset):
    def selecting(day, amount):
        select = {"accident_years": 2015, "amount": amount} | WHY
        return config(models=["chain_ladder"], evaluation_date=day, projection={}, judgement={"select": select})

    old = unset(hs.reserve, selecting("2016-03-31", 90_000), **ledger(600))
    results = hs.reserve(selecting("2016-06-30", 70_000) | {"previous": "old"}, **ledger(600))
    lines = results["movement"].query("model == 'selected'")["amount"].tolist()
    closing = figure(results, "selected", "outstanding")
    assert [lines[0], sum(lines[:-1]), lines[-1]] == pytest.approx(
        [figure(old, "selected", "outstanding"), closing, closing]
    )
    carried = results["ultimate_changes"].query("model == 'selected' and accident_year == 2015")
    assert carried["experience"].item() == pytest.approx(0, abs=1e-6)
