"""Triangles and premium as input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, assert_same, config, figure, ledger, long_triangle, said, square, upper

import hirem_spark as hs

KEYS = LOCAL | {"models": ["chain_ladder"]}
CELLS = long_triangle(2018, paid=[[100, 150, 165], [110, 176], [120]])
RIGHT = 176 * 0.1 + 120 * (326 / 210 * 1.1 - 1)
VALUED = CELLS["origin"] + CELLS["development"] - 1
WIDE = CELLS.pivot(index="origin", columns="development", values="paid")


def run(cells=None, source=None, **keys):
    keys = KEYS | {"input": {"triangles": source or {}}} | keys
    return hs.reserve(keys) if cells is None else hs.reserve(keys, triangles=cells)


def total(results, model="chain_ladder", **keys):
    return figure(results, model, "total", **keys)


@pytest.mark.parametrize(
    ("name", "estimate", "error"), [("raa", 52_135.23, 26_909.01), ("genins", 18_680_855.61, 2_447_094.86)]
)
def test_macks_published_figures(shared, name, estimate, error):
    results = run(source={"path": str(shared / f"data/triangles/{name}.csv"), "columns": {"paid": "cumulative"}})
    assert (total(results), total(results, column="sd")) == pytest.approx((estimate, error), abs=0.01)


@pytest.mark.parametrize(
    "cells",
    [
        CELLS,
        CELLS[::-1],
        CELLS.assign(development=CELLS["development"] - 1),
        CELLS.assign(development=12 * CELLS["development"]),
        CELLS.assign(development=(12 * CELLS["development"]).astype(str) + "m"),
        CELLS.assign(development=VALUED),
        CELLS.assign(development=VALUED.astype(str) + "-12-31"),
        CELLS.assign(origin=CELLS["origin"].astype(str) + "-01-01"),
        CELLS.assign(origin=pd.to_datetime(CELLS["origin"].astype(str) + "-12-31")),
        CELLS.assign(origin=CELLS["origin"] - 2017),
        CELLS.assign(origin=CELLS["origin"] - 2018),
        CELLS.assign(origin=CELLS["origin"] - 2017, development=VALUED - 2017),
        WIDE,
        WIDE.reset_index().rename(columns={"origin": "Accident year"}),
        WIDE.rename(columns=lambda lag: f"{12 * lag} months").fillna(0),
        CELLS.assign(valued=VALUED).pivot(index="origin", columns="valued", values="paid"),
    ],
)
def test_every_way_of_writing_it_gives_the_same_reserve(cells):
    results = run(cells)
    assert total(results) == pytest.approx(RIGHT)
    assert set(results["reserve"]["quantity"]) == {"total", "outstanding"}
    assert results["cash_flows"]["estimate"].sum() == pytest.approx(RIGHT)
    assert results["reserve_by_accident_year"]["estimate"].tolist()[:2] == pytest.approx([0, 17.6])


def test_accident_years_keep_their_names_at_a_mid_year_valuation():
    results = run(CELLS.assign(development=12 * CELLS["development"] - 6), {"running_origin": "whole"})
    assert total(results) == pytest.approx(RIGHT)
    assert results["reserve_by_accident_year"]["accident_year"].unique().tolist() == [2018, 2019, 2020]
    assert "At 2020-06-30" in repr(results)


def test_quarterly_origins_set_the_period():
    cells = CELLS.assign(origin="2020Q" + (CELLS["origin"] - 2016).astype(str))
    results = run(cells)
    assert total(results) == pytest.approx(RIGHT)
    assert str(results["cash_flows"]["period_end"].iloc[0]) == "2021-03-31"
    with pytest.raises(hs.InputError, match="origins are by quarter, but `period` is month"):
        run(cells, period="month")


def test_quarterly_lags_of_yearly_origins_are_not_taken_for_years():
    steps = [
        np.interp(np.arange(1, 4 * len(row) + 1), 4 * np.arange(len(row) + 1), [0, *row])
        for row in ([100, 150, 165], [110, 176], [120])
    ]
    results = run(long_triangle(2018, paid=steps))
    assert total(results) == pytest.approx(RIGHT)
    assert results["data_checks"].set_index("check").loc["interim_valuations", "count"] == 18


def test_increments_and_credits():
    steps = CELLS.assign(paid=-CELLS.groupby("origin")["paid"].diff().fillna(CELLS["paid"]))
    assert total(run(steps, {"amounts": "incremental", "sign": -1})) == pytest.approx(RIGHT)
    with pytest.raises(hs.InputError, match=r"Set input\.triangles\.amounts to incremental"):
        run(steps.assign(paid=-steps["paid"]))


def test_running_incurred_beside_increments_of_paid_is_refused():
    steps = CELLS.assign(paid=[100, 50, 15, 110, 66, 120])
    with pytest.raises(hs.InputError, match="`incurred` is a running total"):
        run(steps.assign(incurred=[160, 170, 165, 190, 195, 200]), {"amounts": "incremental"})
    assert total(run(steps.assign(incurred=[160, 10, -5, 190, 5, 200]), {"amounts": "incremental"})) == pytest.approx(
        RIGHT
    )


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"premium": [300] * 5 + [0]}, "no premium above 0 follow the chain ladder: 2020."),
        ({"premium": 0.3}, "461 has been paid on a premium of 1."),
        ({"premium": 300_000}, "461 has been paid on a premium of 900,000."),
        ({"premium": [200, 250, 300, 300, 300, 300]}, "Origins whose rows differ in premium: 1"),
        ({"premium": 300, "incurred": [170, 170, 160, 190, 170, 130]}, "incurred is below their paid: 2"),
    ],
)
def test_implausible_premium_and_incurred_get_a_warning(columns, warning):
    assert warning in said(run(CELLS.assign(**columns), models=["cape_cod"]), "warning")


def test_premium_that_the_filter_cannot_act_on_gets_a_warning():
    keys = KEYS | {"models": ["cape_cod"], "input": {"filter": {"include": {"line": "a"}}}}
    premium = pd.DataFrame({"accident_year": [2018, 2019, 2020], "premium": 300})
    cells = CELLS.assign(line="a")
    assert "cannot act on the premium, which lacks line" in said(hs.reserve(keys, triangles=cells, premium=premium))
    with pytest.raises(hs.InputError, match="expected losses may be those of a larger book"):
        hs.reserve(keys, triangles=cells, premium=premium.assign(expected_loss_ratio=0.7))
    assert "cannot act" not in said(hs.reserve(keys, triangles=cells, premium=premium.assign(line="a")))


def test_a_missing_increment_is_zero_and_is_named():
    results = run(long_triangle(paid=[[100, np.nan, 10], [100, 50], [100]]), {"amounts": "incremental"})
    assert total(results) == pytest.approx(15 + 100 * (1.25 * 1.1 - 1))
    assert "taken as 0" in said(results, "warning")


def test_a_hole_loses_only_its_link_ratios():
    results = run(CELLS.drop(index=0))
    assert total(results) == pytest.approx(17.6 + 120 * (1.6 * 1.1 - 1))
    assert "Cells missing inside a triangle: 1" in said(results, "warning")


def test_more_origins_than_development_periods():
    cells = long_triangle(paid=[[100, 150], [100, 150], [100, 150], [80]], premium=[[1, 1]] * 3 + [[1]])
    results = run(cells, models=["chain_ladder", "cape_cod"])
    assert total(results) == pytest.approx(40)
    assert total(results, "cape_cod") == pytest.approx(530 / (3 + 2 / 3) / 3)


def _sheet(path):
    import openpyxl

    book = openpyxl.Workbook()
    rows = [["Motor: cumulative paid"], [], [None, 12, 24, 36, "Ultimate"]]
    rows += [[2018, 100, 150, 165, 165], [2019, 110, 176, None, 194], [2020, 120, None, None, 205]]
    for row in [*rows, ["Total", 330, 326, 165, 564]]:
        book.active.append(row)
    book.save(path)


@pytest.mark.any_version
def test_a_sheet_as_people_keep_it():
    _sheet("motor.xlsx")
    results = run(source={"path": "motor.xlsx"})
    assert total(results) == pytest.approx(RIGHT)
    assert results["data_checks"].set_index("check").loc["unused_columns", "examples"] == "Ultimate"


@pytest.mark.parametrize("heading", ["", "first"])
def test_an_origin_whose_amounts_are_under_no_development_is_not_lost(heading):
    Path("wide.csv").write_text(f"AY,{heading},24,36\n2018,100,150,165\n2019,110,176,\n2020,120,,\n")
    with pytest.raises(hs.InputError, match="row 4: '120' is in a column whose heading is no development"):
        run(source={"path": "wide.csv"}, evaluation_date="2019-12-31")


def test_a_column_without_a_heading_is_named_unless_it_is_empty():
    Path("wide.csv").write_text("AY,12,24,36,,\n2018,100,150,165,,7\n2019,110,176,,,\n2020,120,,,,\n")
    checks = run(source={"path": "wide.csv"})["data_checks"].set_index("check")
    assert checks.loc["unused_columns", "examples"] == "column 6"


def test_the_columns_of_a_wide_file_share_their_decimal_mark():
    Path("wide.csv").write_text("AY;1;2;3\n2018;100.000,00;150.000;165.000\n2019;110.000;176.000;\n2020;120.000;;\n")
    assert total(run(source={"path": "wide.csv"})) == pytest.approx(1000 * RIGHT)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (CELLS.drop(columns="paid"), "has no column 'paid'"),
        (pd.concat([CELLS, CELLS]), "second amount for one development"),
        (CELLS.drop(index=4), "no latest `paid` for origin 2019 at 2020-12-31"),
        (CELLS.assign(paid=CELLS["paid"].astype(str).replace("150", "x")), "row 2: 'x' is not a number"),
        (CELLS.assign(origin=CELLS["origin"].astype(str).replace("2018", "2O18")), "'2O18' is not a date"),
        (CELLS.assign(incurred=[70, 20, 0, 90, 20, 130]), "`incurred` is 150.00, below the 461.00 paid"),
        (CELLS.assign(development=VALUED - 1), "valued before the origin begins"),
        (CELLS.assign(premium=[1, 1, 1, np.nan, np.nan, 1]), "no premium for origin 2019"),
        (CELLS.assign(premium=1, expected_loss_ratio=65), "as a fraction"),
        (CELLS.iloc[:0], "holds no rows"),
        (square(), "past their last origin.*Set evaluation_date"),
    ],
)
def test_what_cannot_be_read_is_refused(cells, message):
    with pytest.raises(hs.InputError, match=message):
        run(cells)


@pytest.mark.integration
def test_nothing_after_the_evaluation_date_is_read():
    keys = {"models": ["blend"], "projection": {"paths": 10}}
    assert_same(run(square(), evaluation_date="2020-12-31", **keys), run(upper(square()), **keys))


def test_segments_and_the_filter():
    lines = pd.concat([CELLS.assign(line="a"), CELLS.assign(line="b", paid=2 * CELLS["paid"])])
    assert total(run(lines, segment_by="line")) == pytest.approx(3 * RIGHT)
    only_b = hs.reserve(KEYS | {"input": {"filter": {"include": {"line": "B"}}}}, triangles=lines)
    assert total(only_b) == pytest.approx(2 * RIGHT)


def test_unset_models_are_those_that_triangles_allow():
    assert hs.reserve(LOCAL, triangles=CELLS)["reserve"]["model"].unique().tolist() == ["blend", "chain_ladder"]


def test_premium_beside_triangles_is_as_premium_in_them():
    cells = upper(square())
    premium = cells.groupby("origin", as_index=False)["premium"].last().rename(columns={"origin": "accident_year"})
    keys = KEYS | {"models": ["cape_cod"]}
    beside = hs.reserve(keys, triangles=cells.drop(columns="premium"), premium=premium)
    assert_same(beside, hs.reserve(keys, triangles=cells), ["reserve", "premium"])
    with pytest.raises(hs.InputError, match=r"input\.premium has no accident year 2013"):
        hs.reserve(keys, triangles=cells.drop(columns="premium"), premium=premium[1:])


@pytest.mark.integration
@pytest.mark.parametrize("period", ["year", "quarter"])
def test_premium_beside_claims_sets_the_total(period):
    def with_loss_ratio(ratio, model="bornhuetter_ferguson"):
        premium = pd.DataFrame({"accident_year": range(2010, 2017), "premium": 1e6, "expected_loss_ratio": ratio})
        keys = config(models=[model], period=period, projection={"paths": 2})
        return hs.reserve(keys, premium=premium, **ledger())

    # The tail is an amount, so what the ratio leaves for the triangle rises in a straight line.
    low, middle, high = map(with_loss_ratio, (0.8, 1.2, 1.6))
    totals = [total(results, "bornhuetter_ferguson") for results in (low, middle, high)]
    assert totals[2] - totals[1] == pytest.approx(totals[1] - totals[0]) and totals[2] > 2 * totals[0]
    assert figure(high, "bornhuetter_ferguson") == figure(low, "bornhuetter_ferguson")
    assert high["premium"]["premium"].iloc[-1] == (1e6 if period == "year" else 250_000)
    assert "`input.premium` has no effect" in said(with_loss_ratio(0.4, "chain_ladder"))


@pytest.mark.integration
def test_the_stages_give_the_reserve_and_its_report():
    upper(square()).drop(index=0).to_csv("cells.csv", index=False)
    keys = LOCAL | {"input": {"triangles": "cells.csv"}, "projection": {"paths": 20}, "report": True}
    hs.records(keys, output="staged")
    hs.fit(keys, output="staged")
    staged, whole = hs.project(keys, output="staged"), hs.reserve(keys, output="whole")
    assert not staged.failures and not whole.failures
    assert_same(staged, whole, ["reserve", "blend"], exact=False)
    page = Path("whole/report.html").read_text()
    assert "Outstanding (blend)" in page and "The methods side by side" in page and "RBNS" not in page
    assert_same(hs.reserve("whole/config.yaml", output="again"), whole, ["reserve"])


@pytest.mark.integration
def test_spark_gives_the_same(spark):
    upper(square()).to_csv("cells.csv", index=False)
    keys = LOCAL | {"input": {"triangles": "cells.csv"}, "projection": {"paths": 20}}
    assert_same(hs.reserve(keys | {"engine": "spark"}, spark=spark), hs.reserve(keys), ["reserve", "blend"])


@pytest.mark.integration
def test_a_backtest_scores_the_cells_that_were_projected():
    cells = square()
    window = {"dates": ["2017-12-31", "2018-12-31"], "horizon": 2}
    keys = LOCAL | {"backtest": window, "projection": {"paths": 20}, "report": True}
    results = hs.backtest(keys, triangles=cells, output="out")
    assert not results.failures
    row = results["backtest"].query("model == 'chain_ladder'").iloc[0]
    paid = cells.pivot(index="origin", columns="development", values="paid")
    actual = sum(paid.loc[year, min(2020 - year, 5)] - paid.loc[year, 2018 - year] for year in range(2013, 2018))
    assert row["actual"] == pytest.approx(actual, abs=1e-3)
    assert row["predicted"] == pytest.approx(run(upper(cells, 2017))["cash_flows"]["estimate"][:2].sum())
    with pytest.raises(hs.InputError, match=r"shorten backtest\.horizon"):
        hs.backtest(keys | {"backtest": {"dates": ["2019-12-31"]}}, triangles=upper(cells))


def _init(*files):
    keys = yaml.safe_load(hs.init(*files).read_text())
    return keys, hs.reserve(keys | LOCAL | {"projection": {"paths": 4}})


def test_init_knows_a_long_triangle_with_lines_and_a_file_of_premium():
    steps = CELLS.assign(paid=CELLS.groupby("origin")["paid"].diff().fillna(CELLS["paid"]))
    lines = pd.concat([steps.assign(line="a"), steps.assign(line="b")])
    lines.rename(columns={"origin": "Accident Year", "development": "Lag", "paid": "Paid Loss"}).to_csv(
        "t.csv", index=False
    )
    premium = lines[["line", "origin"]].drop_duplicates().assign(**{"Earned premium": 300})
    premium.rename(columns={"origin": "AY"}).to_csv("p.csv", index=False)
    keys, results = _init("t.csv", "p.csv")
    assert keys["segment_by"] == ["line"] and keys["input"]["triangles"]["amounts"] == "incremental"
    assert total(results) == pytest.approx(2 * RIGHT)
    assert "cape_cod" in set(results["blend"]["member"])


def test_init_knows_a_wide_sheet():
    _sheet("motor.xlsx")
    keys, results = _init("motor.xlsx")
    assert keys["models"] == ["blend", "chain_ladder"]
    assert total(results) == pytest.approx(RIGHT)


def test_init_takes_the_sheet_that_is_called_paid():
    with pd.ExcelWriter("motor.xlsx") as book:
        (2 * WIDE).to_excel(book, sheet_name="Incurred")
        WIDE.to_excel(book, sheet_name="Paid")
    _, results = _init("motor.xlsx")
    assert total(results) == pytest.approx(RIGHT)
    assert "case_development" in set(results["blend"]["member"])


def test_init_adds_case_reserves_to_paid():
    CELLS.assign(**{"Case Reserve": [65, 15, 0, 80, 20, 90]}).to_csv("t.csv", index=False)
    keys, results = _init("t.csv")
    assert keys["input"]["triangles"]["columns"]["incurred"] == ["paid", "Case Reserve"]
    assert "case_development" in set(results["blend"]["member"])


def test_init_judges_the_amounts_without_a_row_of_totals():
    Path("t.csv").write_text("AY,12,24,36\n2018,100,150,165\n2019,110,176,\n2020,120,,\nTotal,330,326,165\n")
    assert "fall in 0% of their steps" in hs.init("t.csv").read_text()
