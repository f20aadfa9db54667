"""Triangles in the layouts and spellings in which people keep them, by hand and through `init`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, figure, said

import hirem_spark as hs

KEYS = LOCAL | {"models": ["chain_ladder"]}
SIZE = 6
INSIDE = np.add.outer(np.arange(SIZE), np.arange(SIZE)) < SIZE
_NOISE = np.random.default_rng(3).uniform(0.8, 1.2, (SIZE, SIZE))
STEPS = np.where(INSIDE, np.round(_NOISE * [4000, 3000, 1500, 700, 300, 100]), np.nan)
PAID = STEPS.cumsum(axis=1)
INCURRED = PAID + np.round(_NOISE * [5000, 2500, 1000, 400, 100, 20])
YEARS = list(range(2018, 2024))
AGES = [12, 24, 36, 48, 60, 72]
QUARTERS = pd.period_range("2022Q3", periods=SIZE, freq="Q")


def chain_ladder(paid):
    """The reserve of a cumulative triangle, worked out row by row."""
    reserve = 0.0
    for row in paid:
        last = np.flatnonzero(~np.isnan(row))[-1]
        ultimate = row[last]
        for column in range(last, paid.shape[1] - 1):
            both = paid[~np.isnan(paid[:, column + 1])]
            ultimate *= both[:, column + 1].sum() / both[:, column].sum()
        reserve += ultimate - row[last]
    return reserve


RIGHT = chain_ladder(PAID)
FACTORS = [*np.round(np.nanmean(PAID[:, 1:] / PAID[:, :-1], axis=0), 4), None]


def wide(values=PAID, origins=YEARS, headings=AGES, corner="Accident year"):
    rows = [[None if np.isnan(value) else value for value in row] for row in values]
    return [[corner, *headings], *([origin, *row] for origin, row in zip(origins, rows, strict=True))]


def long(values=PAID, origins=YEARS, valuations=None, **labels):
    row, column = np.nonzero(~np.isnan(values))
    development = column + 1 if valuations is None else np.array(valuations)[row + column]
    cells = {"origin": np.array(origins)[row], "development": development, "paid": values[row, column]}
    return pd.DataFrame(cells | labels)


def saved(rows, name="t.csv"):
    if isinstance(rows, pd.DataFrame):
        rows = [list(rows), *rows.to_numpy(object).tolist()]
    table = pd.DataFrame(rows, dtype=object)
    (table.to_excel if name.endswith("xlsx") else table.to_csv)(name, index=False, header=False)
    return name


def by_hand(path, source=None, inputs=None, **keys):
    return hs.reserve(KEYS | {"input": {"triangles": {"path": path, **(source or {})}, **(inputs or {})}} | keys)


def proposed(*files):
    return yaml.safe_load(hs.init(*files).read_text())


def by_init(*files, **keys):
    return hs.reserve(proposed(*files) | KEYS | keys)


def total(results, model="chain_ladder", **keys):
    return figure(results, model, "total", **keys)


def case_reserves(results):
    return results["ultimates"].query("segment == 'all' and model == 'chain_ladder'")["case_reserve"].sum()


CASE_RESERVES = np.fliplr(INCURRED - PAID).trace()
BOTH_WAYS = pytest.mark.parametrize("run", [by_hand, by_init])
BY_CALENDAR = np.array([np.roll(row, number) for number, row in enumerate(PAID)])
LINKS = np.round(PAID[:-1, 1:] / PAID[:-1, :-1], 4)
RANGES = ["12-24", "24-36", "36-48", "48-60", "60-72"]

SHEETS = {
    "offsets": wide(headings=[f"AY+{lag}" for lag in range(SIZE)], corner="Policy year"),
    "bare first offset": wide(headings=["N", *(f"N+{lag}" for lag in range(1, SIZE))], corner="Exercice"),
    "words": wide(headings=[f"Entwicklungsjahr {lag}" for lag in range(SIZE)], corner="Jahr"),
    "ordinals": wide(headings=["1st year", "2nd year", "3rd year", "4th year", "5th year", "6th year"]),
    "open last age": wide(headings=[*AGES[:-1], "72+"]),
    "ranges": wide(headings=["0-12", *RANGES]),
    "valuations": wide(BY_CALENDAR, headings=[f"as at 31/12/{year}" for year in YEARS]),
    "marked origins": wide(origins=[f"AY {year}" for year in YEARS[:-1]] + ["AY 2023*"]),
    "fiscal": wide(origins=[f"{year - 1}/{year}" for year in YEARS]),
    "fiscal like months": wide(origins=[f"{year}-{year - 1999:02}" for year in range(2003, 2009)]),
    "fiscal over a century": wide(origins=["97/98", "98/99", "99/00", "00/01", "01/02", "02/03"]),
    "fiscal with letters": wide(origins=[f"FY{year - 2000}" for year in YEARS]),
    "fiscal with a dash": wide(origins=[f"FY {year - 1}\u2013{year - 2000}" for year in YEARS]),
    "fiscal valuations": wide(
        BY_CALENDAR, *[[f"{year - 1}/{year - 2000}" for year in YEARS]] * 2, corner="Underwriting year"
    ),
    "years formatted as amounts": wide(origins=[f"{year:,}" for year in YEARS]),
    "ages with exponents": wide(headings=[f"{age:.1E}" for age in AGES]),
    "newest first": [wide()[0], *wide()[:0:-1]],
    "factors below": [
        *wide(),
        ["Total", *np.nansum(PAID, axis=0)],
        [],
        ["3-yr avg", *FACTORS],
        ["Last 5", *FACTORS],
        ["Gewählt", *FACTORS],
        [None, *FACTORS],
        ["Ultimate", *[9000] * SIZE],
        ["% paid", *["45%"] * SIZE],
        ["Source: ledger"],
    ],
    "bare totals": [*wide(), [None, *np.nansum(PAID, axis=0)]],
    "link ratios below": [*wide(), [], ["Age-to-age"], *wide(LINKS, YEARS[:-1], RANGES), ["Selected", *FACTORS]],
    "link ratios beside": [
        [*row, None, *links[1:]] for row, links in zip(wide(), [*wide(LINKS, YEARS[:-1], RANGES), []], strict=True)
    ],
    "totals beside": [[*wide()[0], "Latest", "Ultimo"], *([*row, 9000, 9900] for row in wide()[1:])],
    "titles": [["Motor, as at 31 December 2023"], [None, "Development"], *wide(corner=None)],
    "transposed": wide(PAID.T, AGES, YEARS, "Development"),
    "transposed by valuation": wide(BY_CALENDAR.T, YEARS, YEARS, "Valued"),
    "transposed and numbered": wide(PAID.T, AGES, range(1, SIZE + 1), "Months"),
}


@pytest.mark.integration
@BOTH_WAYS
@pytest.mark.parametrize("name", SHEETS)
def test_every_way_of_keeping_a_sheet_gives_the_same_reserve(name, run):
    # By hand it is read as text, and through init as a workbook.
    assert total(run(saved(SHEETS[name], "t.csv" if run is by_hand else "t.xlsx"))) == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    ("origins", "valuations", "period", "day"),
    [
        (["2021-01", "2021-02", "2022-01", "2022-02", "2023-01", "2023-02"], None, "Half-years", "2023-12-31"),
        ([f"{own.year}-0{own.quarter}" for own in QUARTERS], None, "Quarters", "2023-12-31"),
        ([f"{own.year}{own.quarter}" for own in QUARTERS], None, "Quarters", "2023-12-31"),
        ([f"{own.year}.{own.quarter}" for own in QUARTERS], None, "Quarters", "2023-12-31"),
        (QUARTERS.start_time.strftime("%Y-%m"), None, "Quarters", "2023-12-31"),
        (QUARTERS.start_time.strftime("%Y-%m-%d"), None, "Quarters", "2023-12-31"),
        (QUARTERS.end_time.strftime("%Y-%m"), None, "Quarters", "2023-12-31"),
        ([f"2023-0{month}" for month in range(1, 7)], None, "Months", "2023-06-30"),
        ([f"2023-0{month}-01" for month in range(1, 7)], None, "Months", "2023-06-30"),
        (YEARS, [f"{year + 1}-01-01" for year in YEARS], "Years", "2023-12-31"),
        (YEARS, [f"{year}-12-29" for year in YEARS], "Years", "2023-12-31"),
        ([f"{year - 1}/{year}" for year in YEARS], [f"{year}-06-30" for year in YEARS], "Years", "2023-06-30"),
    ],
)
def test_periods_are_dated_however_they_are_named(origins, valuations, period, day):
    results = hs.reserve(KEYS, triangles=long(PAID, origins, origins if valuations is None else valuations))
    assert total(results) == pytest.approx(RIGHT)
    assert f"At {day}" in repr(results) and f"over 6 {period.lower()}" in repr(results)


@pytest.mark.parametrize("keys", [{"accident_year_end": "03-31"}, {"evaluation_date": "2023-03-31"}])
def test_fiscal_years_end_when_the_configuration_says(keys):
    results = by_hand(saved(SHEETS["fiscal"]), **keys)
    assert total(results) == pytest.approx(RIGHT) and "At 2023-03-31" in repr(results)
    assert results["reserve_by_accident_year"]["accident_year"].unique().tolist() == YEARS


def _schedule_p():
    rows = [["SCHEDULE P - PART 3B"], ["Years in Which Losses Were Incurred", *range(1, SIZE + 3)]]
    rows += [[None, *YEARS, "Closed With Payment", "Closed Without Payment"]]
    rows += [["1. Prior", "000", 5000, 8000, 9000, 9500, 9700, 40, 12]]
    for number, (year, row) in enumerate(zip(YEARS, BY_CALENDAR, strict=True)):
        cells = ["XXX" if np.isnan(value) else value for value in row]
        rows.append([f"{number + 2}. {year}", *cells, 900, 300])
    return rows


@BOTH_WAYS
def test_a_page_of_schedule_p(run):
    results = run(saved(_schedule_p(), "t.xlsx"))
    assert total(results) == pytest.approx(RIGHT)
    assert results["reconciliation"]["amount"].iloc[0] == np.fliplr(PAID).trace() + 9700


@pytest.mark.integration
@pytest.mark.parametrize("label", ["2017 & prior", "Prior", "Pre-2018", "<=2017", "2005-2017"])
def test_all_earlier_origins_together_set_no_factor_and_no_loss_ratio(label):
    paid = np.full((SIZE + 1, SIZE + 1), np.nan)
    paid[0] = np.linspace(50_000, 51_000, SIZE + 1)
    paid[1:, :-1] = PAID
    keys = KEYS | {"models": ["chain_ladder", "cape_cod", "blend"], "projection": {"paths": 4}}
    premium = pd.DataFrame({"accident_year": YEARS, "premium": 12_000})
    with_prior = hs.reserve(keys, triangles=long(paid, [label, *YEARS]), premium=premium)
    without = hs.reserve(keys, triangles=long(), premium=premium)
    assert not with_prior.failures
    for model in ("chain_ladder", "cape_cod"):
        assert total(with_prior, model) == pytest.approx(total(without, model))
    assert total(with_prior, column="sd") == pytest.approx(total(without, column="sd"))
    assert total(with_prior, "blend") == pytest.approx(total(without, "blend"), rel=0.01)


@pytest.mark.parametrize(
    ("rows", "label"),
    [
        ([*wide(), ["Large losses", 3000, 4000]], "Large losses"),
        ([[*wide()[0], "Tail"], [*wide()[1], 12_000], *wide()[2:]], "Tail"),
        ([[*row[:3], "Midyear" if row is None or row[1] == 12 else 5000, *row[3:]] for row in wide()], "Midyear"),
    ],
)
def test_money_that_is_not_understood_stops_the_job_until_it_is_skipped(rows, label):
    with pytest.raises(hs.InputError, match=rf"input\.triangles\.skip to \['{label}'\]"):
        by_hand(saved(rows))
    assert proposed("t.csv")["input"]["triangles"]["skip"].startswith("CHOOSE")
    assert total(by_hand("t.csv", {"skip": label})) == pytest.approx(RIGHT)


def test_a_numbered_sheet_that_rises_downwards_is_asked_about():
    numbers = range(1, SIZE + 1)
    path = saved(wide(PAID.T, numbers, numbers, None))
    with pytest.raises(hs.InputError, match=r"Set input\.triangles\.transposed"):
        by_hand(path)
    assert total(by_hand(path, {"transposed": True})) == pytest.approx(RIGHT)


def _with_kinds(**triangles):
    return pd.concat([long(values, kind=name) for name, values in triangles.items()])


def _side_by_side():
    paid, incurred = (wide(own, headings=[f"{name} {age}" for age in AGES]) for name, own in MEASURED)
    return [[*left, *right[1:]] for left, right in zip(incurred, paid, strict=True)]


MEASURED = (("Paid", PAID), ("Incurred", INCURRED))


@BOTH_WAYS
@pytest.mark.parametrize(
    "rows",
    [
        _with_kinds(Paid=PAID, Incurred=INCURRED),
        _with_kinds(**{"Case O/S": INCURRED - PAID, "paid loss": PAID, "Reported count": PAID // 100}),
        _with_kinds(Paid=1.1 * PAID, Salvage=0.1 * PAID, Outstanding=INCURRED - PAID),
        [["Paid"], *wide(), [], ["Incurred"], *wide(INCURRED)],
        [["Incurred"], *wide(INCURRED), [], ["Paid claims"], *wide()],
        [[kind, *row] for kind, row in [("Basis", wide()[0])]]
        + [[name, *row] for name, own in MEASURED for row in wide(own)[1:]],
        _side_by_side(),
    ],
)
def test_paid_and_incurred_in_one_table_are_not_added(rows, run):
    results = run(saved(rows))
    assert total(results) == pytest.approx(RIGHT)
    assert case_reserves(results) == pytest.approx(CASE_RESERVES)


def test_kinds_of_amount_that_are_not_plain_are_asked_about():
    path = saved(_with_kinds(Loss=0.9 * PAID, ALAE=0.1 * PAID, Reserve=INCURRED - PAID))
    with pytest.raises(hs.InputError, match=r"Set input\.triangles\.measures"):
        by_hand(path)
    assert proposed(path)["input"]["triangles"]["measures"].startswith("CHOOSE")
    measures = {"column": "kind", "paid": ["loss", "ALAE"], "case_reserve": "Reserve"}
    results = by_hand(path, {"measures": measures})
    assert (total(results), case_reserves(results)) == pytest.approx((RIGHT, CASE_RESERVES))


def test_measures_are_no_segments():
    with pytest.raises(hs.InputError, match="kinds of amount, which are no segments"):
        by_hand(saved(_with_kinds(Paid=PAID, Incurred=INCURRED)), segment_by="kind")
    assert proposed(saved(_with_kinds(B=PAID, A=INCURRED)))["segment_by"].startswith("CHOOSE")


@pytest.mark.parametrize(("name", "second"), [("incurred", INCURRED), ("outstanding", INCURRED - PAID)])
@pytest.mark.parametrize("layout", [wide, long])
def test_init_joins_two_files(layout, name, second):
    other = layout(second) if layout is wide else long(second).rename(columns={"paid": name})
    results = by_init(saved(other, f"{name}.csv"), saved(layout(), "motor.csv"))
    assert (total(results), case_reserves(results)) == pytest.approx((RIGHT, CASE_RESERVES))


def _workbook(**sheets):
    with pd.ExcelWriter("t.xlsx") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=name, index=False, header=False)
    return "t.xlsx"


def test_two_sheets_of_one_workbook():
    path = _workbook(Incurred=wide(INCURRED), Paid=wide(STEPS), Factors=wide(LINKS, YEARS[:-1], RANGES))
    source = {"sheet": "Paid", "amounts": "incremental", "incurred": {"sheet": "Incurred", "amounts": "cumulative"}}
    for results in (by_hand(path, source), by_init(path)):
        assert (total(results), case_reserves(results)) == pytest.approx((RIGHT, CASE_RESERVES))


def test_init_asks_where_it_is_not_plain_what_is_paid():
    assert proposed(_workbook(Motor=wide(), Home=wide()))["input"]["triangles"]["sheet"].startswith("CHOOSE")
    Path("reserve.yaml").unlink()
    assert proposed(saved(wide(), "incurred.csv"))["input"]["triangles"]["path"].startswith("CHOOSE")


def test_a_second_triangle_must_fit_the_first():
    with pytest.raises(hs.InputError, match=r"Only one of .* has origin 2018"):
        by_hand(saved(wide()), {"incurred": saved(wide(INCURRED[1:], YEARS[1:]), "i.csv")})
    with pytest.raises(hs.InputError, match="not swapped"):
        by_hand(saved(wide(INCURRED)), {"incurred": saved(wide(), "i.csv")})


@pytest.mark.parametrize("labels", [("USD", "JPY"), ("Gross", "Net")])
@pytest.mark.parametrize("keys", [{}, {"segment_by": "unit"}])
def test_money_that_cannot_be_added_up_stops_the_job(labels, keys):
    path = saved(pd.concat([long(STEPS, unit=labels[0]), long(0.5 * STEPS, unit=labels[1])]))
    source = {"amounts": "incremental"}
    with pytest.raises(hs.InputError, match=r"cannot be added up.*input\.filter\.include\.unit"):
        by_hand(path, source, **keys)
    assert proposed(path)["input"]["filter"]["include"]["unit"].startswith("CHOOSE")
    chosen = {"filter": {"include": {"unit": labels[0]}}}
    assert total(by_hand(path, source, chosen, **keys)) == pytest.approx(RIGHT)


def test_a_segment_that_is_the_total_is_not_counted_again():
    cells = pd.concat([long(line="Motor"), long(line="Home"), long(2 * PAID, line="All lines")])
    assert total(by_init(saved(cells))) == pytest.approx(2 * RIGHT)


def test_spellings_of_a_segment_are_one_segment_also_in_the_premium():
    cells = long(line="Motor TPL")
    cells.loc[cells["origin"] > 2020, "line"] = "\uff2dotor  tpl"
    premium = pd.DataFrame({"accident_year": YEARS, "premium": 12_000, "line": "MOTOR TPL"})
    results = hs.reserve(KEYS | {"segment_by": "line"}, triangles=cells, premium=premium)
    assert total(results, segment="line=Motor TPL") == pytest.approx(RIGHT)
    assert results["premium"]["premium"].sum() == SIZE * 12_000


def test_a_cell_under_a_mistyped_segment_is_not_counted_again():
    cells = long(line="Motor")
    cells.loc[2, "line"] = "Motr"
    with pytest.raises(hs.InputError, match="just one cell for origin 2018 of line=Motr"):
        hs.reserve(KEYS | {"segment_by": "line"}, triangles=cells)


@BOTH_WAYS
def test_a_pivot_that_is_saved_with_its_index_last(run):
    pd.DataFrame(PAID, pd.Index(YEARS, name="accident_year"), map(str, AGES)).to_parquet("t.parquet")
    assert total(run("t.parquet")) == pytest.approx(RIGHT)


def test_row_numbers_are_no_claims():
    cells = pd.concat([long(line="Motor"), long(line="Home")])
    assert total(by_init(saved(cells.assign(row=range(len(cells)))))) == pytest.approx(2 * RIGHT)


def test_a_row_of_units_holds_no_money():
    rows = [list(long()), ["-", "years", "-"], *long().to_numpy(object).tolist()]
    assert total(by_hand(saved(rows))) == pytest.approx(RIGHT)


def test_increments_must_be_declared_and_init_declares_them():
    with pytest.raises(hs.InputError, match=r"Set input\.triangles\.amounts to incremental"):
        by_hand(saved(long(STEPS)))
    assert total(by_init("t.csv")) == pytest.approx(RIGHT)


@BOTH_WAYS
def test_running_totals_that_drift_down_are_running_totals(run):
    paid = PAID[:, :1] * [1, 1.1, 1.06, 1.03, 1.02, 1.01] + 0 * PAID
    assert total(run(saved(wide(paid)))) == pytest.approx(chain_ladder(paid))


def test_amounts_that_could_be_either_are_asked_about():
    paid = PAID[:, :1] * [1, 1.1, 0.95, 0.85, 0.75, 0.7] + 0 * PAID
    assert proposed(saved(wide(paid)))["input"]["triangles"]["amounts"].startswith("CHOOSE")


def test_init_reads_credits():
    assert total(by_init(saved(wide(-STEPS)))) == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    ("cells", "source", "named"),
    [
        (long(STEPS).query("origin != 2022 or development != 2"), {"amounts": "incremental"}, "2022 at 2023-12-31"),
        (long(STEPS).query("origin + development != 2023"), {"amounts": "incremental"}, "2022 at 2022-12-31"),
        (long().query("origin != 2022"), {}, "no amounts for origin 2022"),
    ],
)
def test_a_gap_that_would_move_the_reserve_stops_the_job(cells, source, named):
    with pytest.raises(hs.InputError, match=rf"{named}.*input\.checks\.incomplete_periods"):
        by_hand(saved(cells), source)
    assert proposed("t.csv")["input"]["checks"]["incomplete_periods"].startswith("CHOOSE")
    assert total(by_hand("t.csv", source, {"checks": {"incomplete_periods": "accept"}})) > 0


def test_empty_increments_of_a_lumpy_book_are_zeros():
    rng = np.random.default_rng(5)
    steps = rng.lognormal(8, 1.5, (SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.7) + 0 * PAID
    steps[:, 0] += 100
    steps[0, -1] += 100
    results = by_hand(saved(long(steps).query("paid > 0")), {"amounts": "incremental"})
    assert total(results) == pytest.approx(chain_ladder(steps.cumsum(axis=1)))


def _payments(years, mean_delay, end="2023-12-31", rows=3000):
    rng = np.random.default_rng(7)
    first = pd.Timestamp(f"{2024 - years}-01-01")
    occurred = first + pd.to_timedelta(rng.integers(0, 365 * years, rows), "D")
    paid = occurred + pd.to_timedelta(rng.exponential(mean_delay, rows).astype(int), "D")
    amounts = rng.gamma(2, 500, rows).round(2)
    kinds = rng.choice(["dental", "hospital"], rows)
    table = pd.DataFrame({"Date of service": occurred, "Cheque date": paid, "Benefit": kinds, "Amount": amounts})
    return table[paid <= end]


def _by_period(payments, months, end="2023-12-31"):
    """The cumulative triangle, in periods that are counted back from the end."""
    last = pd.Timestamp(end)
    occurred, paid = (
        (last.year * 12 + last.month - payments[name].dt.year * 12 - payments[name].dt.month) // months
        for name in ("Date of service", "Cheque date")
    )
    size = occurred.max() + 1
    steps = np.where(np.add.outer(np.arange(size), np.arange(size)) < size, 0.0, np.nan)
    np.add.at(steps, (size - 1 - occurred, occurred - paid), payments["Amount"])
    return steps.cumsum(axis=1)


@pytest.mark.parametrize(
    ("years", "delay", "period", "months"), [(2, 30, "month", 1), (3, 200, "quarter", 3), (8, 500, "year", 12)]
)
def test_payments_without_a_claim_are_added_up_in_a_period_that_suits_them(years, delay, period, months):
    payments = _payments(years, delay)
    payments.to_csv("t.csv", index=False)
    keys = proposed("t.csv")
    assert keys["period"] == period and "segment_by" not in keys
    assert total(hs.reserve(keys | KEYS)) == pytest.approx(chain_ladder(_by_period(payments, months)))


@pytest.mark.parametrize(("rows", "period", "months"), [(300, "quarter", 3), (20_000, "month", 1)])
def test_init_keeps_a_triangles_own_period_unless_it_is_thin(rows, period, months):
    payments = _payments(3, 300, rows=rows)
    origins = pd.period_range("2021-01", periods=36, freq="M").astype(str)
    keys = proposed(saved(long(_by_period(payments, 1), origins)))
    assert keys["period"] == period
    assert total(hs.reserve(keys | KEYS)) == pytest.approx(chain_ladder(_by_period(payments, months)))


def test_payments_that_end_within_a_month_need_an_evaluation_date():
    payments = _payments(1, 30, end="2023-12-10")
    payments.to_csv("t.csv", index=False)
    keys = proposed("t.csv")
    assert "end on 2023-12-10" in keys["evaluation_date"]
    whole = _by_period(payments[payments["Cheque date"] <= "2023-11-30"], 1, "2023-11-30")
    assert total(hs.reserve(keys | KEYS | {"evaluation_date": "2023-11-30"})) == pytest.approx(chain_ladder(whole))


@pytest.mark.parametrize(("period", "months"), [("quarter", 3), ("year", 12)])
@pytest.mark.parametrize("end", ["2023-12-31", "2023-09-30"])
def test_months_are_regrouped_to_the_period(period, months, end):
    payments = _payments(3, 200, end)
    monthly = _by_period(payments, 1, end)
    cells = long(monthly, pd.period_range("2021-01", periods=len(monthly), freq="M").astype(str), premium=100)
    results = hs.reserve(KEYS | {"period": period}, triangles=cells)
    assert total(results) == pytest.approx(chain_ladder(_by_period(payments, months, end)))
    assert results["premium"]["premium"].sum() == 100 * len(monthly)


@pytest.mark.parametrize("amounts", ["cumulative", "incremental"])
def test_a_last_diagonal_at_30_september_after_year_ends(amounts):
    shares = np.array([0, 0.4, 0.7, 0.9, 1, 1, 1])
    steps = 1000 * np.diff(shares) + 0 * PAID
    steps[np.arange(SIZE), np.arange(SIZE)[::-1]] *= 0.75
    days = [*(f"{year}-12-31" for year in YEARS[:-1]), "2023-09-30"]
    cells = long(steps if amounts == "incremental" else steps.cumsum(axis=1), valuations=days)
    results = by_hand(saved(cells), {"amounts": amounts})
    # The newest year has had three quarters of its accidents.
    assert total(results) == pytest.approx(5750 - np.nansum(steps))
    assert "At 2023-09-30" in repr(results) and "interpolated" in said(results, "warning")


def test_a_year_that_has_not_ended_is_reserved_to_date_or_whole_as_the_user_says():
    path = saved(wide(headings=[age - 3 for age in AGES]))
    with pytest.raises(hs.InputError, match=r"2023 has 3 months to run.*input\.triangles\.running_origin"):
        by_hand(path)
    assert proposed(path)["input"]["triangles"]["running_origin"].startswith("CHOOSE")
    assert total(by_hand(path, {"running_origin": "whole"})) == pytest.approx(RIGHT)
    newest_ultimate = PAID[-1, 0] + RIGHT - chain_ladder(PAID[:-1])
    assert total(by_hand(path, {"running_origin": "earned"})) == pytest.approx(RIGHT - newest_ultimate / 4)


def test_the_tail_is_not_put_on_all_that_prior_origins_have_ever_paid():
    def with_prior(years):
        paid = np.full((SIZE + 1, SIZE + 1), np.nan)
        paid[0] = years * PAID[0, -1]
        paid[1:, :-1] = PAID
        return hs.reserve(KEYS, triangles=long(paid, ["Prior", *YEARS]))

    many, few = with_prior(30), with_prior(1.5)
    assert figure(many, "chain_ladder", "outstanding") == pytest.approx(figure(few, "chain_ladder", "outstanding"))
    given, settled, kept = many["reconciliation"]["amount"]
    assert given == np.fliplr(PAID).trace() + 30 * PAID[0, -1] == kept - settled


def _cape_cod(paid, premium):
    factors = np.nansum(paid[:, 1:], axis=0) / np.nansum(paid[:, :-1] + 0 * paid[:, 1:], axis=0)
    developed = np.append(1, 1 / np.cumprod(factors[::-1]))
    return np.fliplr(paid).trace() / (premium @ developed) * (premium @ (1 - developed))


@pytest.mark.parametrize(
    ("periods", "premium", "by_quarter"),
    [
        (QUARTERS.astype(str), [9, 10, 11, 12, 13, 20], [9, 10, 11, 12, 13, 20]),
        (pd.period_range("2022-07", periods=18, freq="M").astype(str), range(18), [3, 12, 21, 30, 39, 48]),
        ([2022, 2023], [40, 80], [10, 10, 20, 20, 20, 20]),
    ],
)
def test_premium_by_any_period(periods, premium, by_quarter):
    table = pd.DataFrame({"Period": periods, "Earned premium": 1000 * np.array(premium)})
    results = by_init(saved(long(origins=QUARTERS.astype(str))), saved(table, "p.csv"), models=["cape_cod"])
    assert total(results, "cape_cod") == pytest.approx(_cape_cod(PAID, np.array(by_quarter)))


def test_yearly_premium_is_of_calendar_years_at_any_quarter_end():
    premium = pd.DataFrame({"accident_year": [2022, 2023], "premium": [40_000, 60_000]})
    cells = long(origins=(QUARTERS - 2).astype(str))
    results = hs.reserve(KEYS | {"models": ["cape_cod"]}, triangles=cells, premium=premium)
    assert total(results, "cape_cod") == pytest.approx(_cape_cod(PAID, np.array([1, 1, 1, 1, 3, 3])))


def test_a_quarter_without_premium_is_named():
    premium = pd.DataFrame({"accident_year": QUARTERS.astype(str).delete(2), "premium": 1})
    with pytest.raises(hs.InputError, match="no row for all of the quarter to 2023-03-31"):
        hs.reserve(KEYS, triangles=long(origins=QUARTERS.astype(str)), premium=premium)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("case", "right"),
    [
        ("exports/development-headers", 15_421.82),
        ("exports/extra-rows-in-wide-sheet", 27_216.02),
        ("exports/falling-cumulative-read-as-increments", -10_436.41),
        ("exports/fiscal-year-origins", 16_967.43),
        ("exports/half-years-read-as-months", 20_863.76),
        ("exports/long-triangle-not-recognised", 79_097.44),
        ("exports/long-triangle-read-as-claims", 5_487_274.28),
        ("exports/paid-and-incurred-in-two-sheets", 18_772.06),
        ("exports/paid-and-incurred-rows-added", 18_772.06),
        ("exports/payments-without-claim-id", 1_686_102.59),
        ("exports/premium-by-quarter", 31_594.97),
        ("exports/valuations-named-by-period-start", 25_462.21),
    ],
)
def test_the_shared_cases(shared, case, right):
    assert total(by_init(*(shared / "cases" / case).glob("*.csv"))) == pytest.approx(right, abs=0.01)


def test_the_shared_cases_that_stop_or_leave_a_choice(shared):
    keys = proposed(shared / "cases/exports/currencies-added-in-triangles/t.csv")
    assert keys["input"]["filter"]["include"]["currency"].startswith("CHOOSE")
    keys["input"]["filter"]["include"]["currency"] = "USD"
    assert total(hs.reserve(keys | KEYS)) == pytest.approx(17_461.09, abs=0.01)

    with pytest.raises(hs.InputError, match=r"input\.triangles\.amounts"):
        by_hand(shared / "cases/extracts/increments-not-declared/triangle.csv")

    path = shared / "cases/extracts/origin-and-prior/triangle.csv"
    later = pd.read_csv(path).query("origin != '2013 & prior'")
    assert total(by_hand(path)) == pytest.approx(total(hs.reserve(KEYS, triangles=later)))

    # The case interpolates the pattern, and the product each origin.
    columns = {"origin": "accident_year", "development": "valuation_date"}
    partial = by_hand(shared / "cases/exports/partial-last-diagonal/t.csv", {"columns": columns})
    assert total(partial) == pytest.approx(18_169, rel=0.02)
