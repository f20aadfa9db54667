"""The cases of ../shared/cases/input, and its books through `init`, against their right values."""

import shutil

import pandas as pd
import pytest
from books import figure

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.config.loading import load_config

QUICK = ["engine=local", "tracking.enabled=false", "models=[chain_ladder]"]
LEDGER = (249_797.14, 69_222)
LOSS_RUNS = (146_874.88, 33_388)


def reserve(path, *settings):
    return hs.reserve(load_config(path, [*QUICK, *settings]))


def paid_and_rbns(results):
    return results["reconciliation"]["amount"].iloc[-2], round(figure(results, "chain_ladder"))


@pytest.mark.parametrize(
    ("case", "settings", "expected"),
    [
        ("blank-id-zero-amount/config.yaml", [], (213_571.17, 93_817)),
        ("month-or-year-dates/config.yaml", [], LEDGER),
        ("month-or-year-dates/years.yaml", [], LOSS_RUNS),
        ("two-amount-columns/config.yaml", [], LEDGER),
        ("spark-timestamps/config.yaml", [], LEDGER),
        ("uncommitted-part-files/config.yaml", [], LEDGER),
        ("payments-all-negative/config.yaml", ["input.payments.sign=-1"], LEDGER),
    ],
)
def test_a_case_runs(shared, case, settings, expected):
    assert paid_and_rbns(reserve(shared / "cases/input" / case, *settings)) == expected


@pytest.mark.parametrize(
    ("case", "advice", "expected"),
    [
        ("dev-in-months/config.yaml", ["input.checks.dev_numbering=months"], LEDGER),
        ("running-totals-as-payments/config.yaml", ["input.payments.amounts=cumulative"], LEDGER),
        ("valued-before-report/config.yaml", ["input.checks.valued_before_report=move"], LOSS_RUNS),
        (
            "loss-run-several-rows-per-claim/first_run.yaml",
            ["input.checks.conflicting_claims=sum"],
            (217_886.38, 58_233),
        ),
        (
            "no-report-or-settlement-date/config.yaml",
            ["input.claims.columns.report_date=loss_date", "input.claims.columns.settlement_date=null"],
            (249_797.14, 64_153),
        ),
    ],
)
def test_a_case_stops_and_its_advice_is_right(shared, case, advice, expected):
    with pytest.raises(hs.InputError) as caught:
        reserve(shared / "cases/input" / case)
    assert all(word in str(caught.value) for setting in advice for word in setting.split("="))
    assert paid_and_rbns(reserve(shared / "cases/input" / case, *advice)) == expected


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("formulas-without-values", "cell C3 holds a formula"),
        ("init-ledger-as-loss-run", "read as a running total, but it falls"),
        ("init-one-row-per-claim-as-loss-run", "No claim has a second row"),
        ("case-reserve-movements", "input.case_reserves.amounts to incremental"),
    ],
)
def test_a_case_stops(shared, case, message):
    with pytest.raises(hs.InputError, match=message):
        reserve(shared / "cases/input" / case / "config.yaml")


@pytest.mark.integration
def test_the_cases_with_other_right_values(shared):
    cases = shared / "cases/input"
    changes = reserve(cases / "case-reserve-movements/config.yaml", "input.case_reserves.amounts=incremental")
    assert changes["claim_states"]["case_reserve"].sum() == pytest.approx(20_251.20)
    assert paid_and_rbns(reserve(cases / "payment-type/config.yaml"))[0] == 30
    first = reserve(cases / "loss-run-several-rows-per-claim/config.yaml")["reconciliation"]["amount"]
    assert first.tolist() == [217_886.38, -71_011.50, 146_874.88, 0]


@pytest.mark.integration
@pytest.mark.parametrize(
    ("case", "files", "expected"),
    [
        ("init-claims-with-status-plus-payments", ["claims.csv", "payments.csv"], LEDGER),
        ("init-ledger-as-loss-run", ["transactions.csv"], (627_110.82, 138_358)),
        ("init-workbook-no-cause", ["claims.xlsx"], LEDGER),
        ("init-zero-column-as-date", ["loss_runs.csv"], LOSS_RUNS),
        ("no-report-or-settlement-date", ["payments.csv"], (249_797.14, 64_153)),
        ("payments-all-negative", ["claims.csv", "payments.csv"], LEDGER),
        ("running-totals-as-payments", ["claims.csv", "payments.csv"], LEDGER),
        ("two-amount-columns", ["claims.csv", "payments.csv"], LEDGER),
    ],
)
def test_a_case_through_init(shared, case, files, expected):
    assert paid_and_rbns(reserve(hs.init(*(shared / "cases/input" / case / name for name in files)))) == expected


@pytest.mark.integration
def test_one_row_per_claim_through_init(shared):
    case = shared / "cases/input/init-one-row-per-claim-as-loss-run"
    ours, right = (reserve(path)["triangles"] for path in (hs.init(case / "claims.csv"), case / "right.yaml"))
    assert ours.equals(right)


def copies(folder, blind):
    for number, path in enumerate(sorted(folder.iterdir())):
        if blind:
            rows = pd.read_csv(path, dtype=str)
            rows.set_axis([f"v{number}{at}" for at in range(rows.shape[1])], axis=1).to_csv(
                f"{number}.csv", index=False
            )
        else:
            shutil.copy(path, f"{number}.csv")
        yield f"{number}.csv"


# All that is paid at the date that `init` chooses. For loss runs that is each claim's last valuation, added up.
PAID = {
    "lossrx": 36_074_758.58,
    "gabrielli_wuthrich": 39_831_428,
    "splice": 367_837_562.26,
    "synthetic": 641_500_731.08,
}


@pytest.mark.integration
@pytest.mark.parametrize("blind", [False, True], ids=["named", "blind"])
@pytest.mark.parametrize("book", PAID)
def test_a_book_through_init_and_reserve_on_spark(shared, spark, book, blind):
    assert main(["init", *copies(shared / "data" / book, blind)]) == 0
    quick = ["engine=spark", "models=[chain_ladder]", "tracking.enabled=false", "report=false"]
    assert main(["reserve", "reserve.yaml", *(word for setting in quick for word in ("--set", setting))]) == 0
    assert pd.read_parquet("results/triangles").query("measure == 'paid'")["value"].sum() == pytest.approx(
        PAID[book], abs=0.005
    )


@pytest.mark.integration
def test_ready_made_records_through_init(shared):
    written = hs.init(shared / "data/hirem_example/records.csv")
    ours, right = (load_config(path).input for path in (written, shared / "acceptance/hirem_example.yaml"))
    assert ours.records.columns == right.records.columns | {"payment": "payment", "size": "size"}
    assert (ours.covariates, ours.categorical) == (right.covariates, right.categorical)
