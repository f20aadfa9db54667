"""Each segment is fitted in a task of its own, and one that is finished is not fitted again."""

import logging
from pathlib import Path

import pytest
from books import LOCAL, LOSS_RUNS, assert_same, loss_runs, said

import hirem_spark as hs
from hirem_spark import progress
from hirem_spark.development.building import read
from hirem_spark.development.waves import _balanced
from hirem_spark.methods.blend import holdouts
from hirem_spark.methods.direct import method as direct
from hirem_spark.methods.hierarchical import fit

LAYERS = [
    {"name": "settlement", "family": "binomial", "formula": "dev"},
    {"name": "payment", "family": "binomial", "formula": "dev"},
    {"name": "size", "family": "gamma", "formula": "dev", "given": "payment"},
]
MODEL = {"name": "layers", "layers": LAYERS}
KEYS = LOCAL | {"input": LOSS_RUNS, "evaluation_date": "2016-12-31", "segment_by": "line", "models": [MODEL]}
KEYS |= {"projection": {"paths": 10}}
BLEND = {"name": "blend", "members": ["chain_ladder", "direct", MODEL]}


def book(lines=3, claims=300):
    runs = loss_runs(claims, years=range(2012, 2018))
    return runs.assign(line=runs["claim_id"] % lines)


@pytest.fixture
def fits(monkeypatch):
    """It lists the segments as they are fitted, and raises the errors that are put in it."""

    class Fits(list):
        errors = None

    seen, fit_segment = Fits(), fit._Order.fit_segment
    seen.errors = {}

    def watched(order, records):
        (segment,) = records.triangles
        seen.append((segment, records.buckets))
        if segment in seen.errors:
            raise seen.errors[segment]
        return fit_segment(order, records)

    monkeypatch.setattr(fit._Order, "fit_segment", watched)
    return seen


def names(fits):
    return sorted(segment for segment, _ in fits)


def fail_once(fits, keys=KEYS):
    fits.errors["line=1"] = hs.InputError("Mend it.")
    with pytest.raises(hs.InputError, match=r"^Segment 'line=1' failed: Mend it\.$"):
        hs.fit(keys, snapshots=book(), output="out")
    assert names(fits) == ["line=0", "line=1", "line=2"]
    fits.errors.clear()
    fits.clear()


@pytest.fixture
def after_a_failure(fits):
    def run(keys, runs):
        fail_once(fits)
        return hs.fit(keys, snapshots=runs, output="out")

    return run


def test_only_the_segment_that_failed_is_fitted_again(fits, after_a_failure):
    runs = book()
    mended = runs.assign(paid=runs["paid"].mask(runs["line"] == 1, runs["paid"] / 2))
    resumed = after_a_failure(KEYS, mended)
    assert names(fits) == ["line=1"] and not list(Path("out").glob(".hirem-spark-*-progress"))
    assert_same(resumed, hs.fit(KEYS, snapshots=mended), ["coefficients", "layers", "actual_expected"])


def test_direct_names_the_segment_that_failed_and_keeps_the_others(monkeypatch):
    fit_segment, tried = direct.fit_segment, []

    def failing_once(*arguments):
        tried.append(arguments)
        if len(tried) == 2:
            raise MemoryError("Full.")
        return fit_segment(*arguments)

    monkeypatch.setattr(direct, "fit_segment", failing_once)
    keys = KEYS | {"models": ["direct"]}
    with pytest.raises(RuntimeError, match=r"^Segment 'line=\d' failed: MemoryError: Full\.$"):
        hs.reserve(keys, snapshots=book(), output="out")
    resumed = hs.reserve(keys, snapshots=book(), output="out")
    assert len(tried) == 4
    assert_same(resumed, hs.reserve(keys, snapshots=book()), ["reserve", "claim_reserves"])


def test_a_finished_segment_whose_claims_have_changed_is_fitted_again(fits, after_a_failure):
    runs = book()
    is_changed = runs["claim_id"] == runs.query("line == 2 and paid > 0")["claim_id"].iloc[0]
    after_a_failure(KEYS, runs.assign(paid=runs["paid"].mask(is_changed, runs["paid"] / 2)))
    assert names(fits) == ["line=1", "line=2"]


@pytest.mark.parametrize(
    "change", [{"max_development": 3}, {"models": [MODEL | {"shift_weights": "flat"}]}, {"projection": {"ibnr": False}}]
)
def test_other_settings_fit_every_segment_again(fits, after_a_failure, change):
    after_a_failure(KEYS | change, book())
    assert names(fits) == ["line=0", "line=1", "line=2"]


def test_a_model_and_a_member_of_one_name_keep_their_own_fits():
    member = MODEL | {"layers": [layer | {"formula": "1"} for layer in LAYERS]}
    keys = KEYS | {
        "evaluation_date": "2014-12-31",
        "models": [MODEL | {"cap_claims": True}, BLEND | {"members": [member]}],
    }
    kept, plain = (hs.reserve(keys, snapshots=book(), output=output) for output in ("out", None))
    assert_same(kept, plain, ["reserve"])


def test_a_blend_does_not_go_on_without_a_member_that_crashed(fits):
    fits.errors |= {"line=0": hs.InputError("Mend it."), "line=2": MemoryError("Full.")}
    with pytest.raises(RuntimeError, match=r"^Segment 'line=2' failed: MemoryError: Full. These failed too: line=0\.$"):
        hs.fit(KEYS | {"models": [BLEND]}, snapshots=book())


def test_a_segment_too_large_for_a_task_gets_the_same_fit_from_the_whole_engine(fits, monkeypatch):
    runs = book(lines=10)
    runs["line"] = runs["line"].clip(upper=2)
    in_tasks = hs.fit(KEYS, snapshots=runs)
    fits.clear()
    monkeypatch.setattr(read, "BUCKET_RECORDS", 500)
    in_buckets = hs.fit(KEYS, snapshots=runs)
    assert [segment for segment, buckets in fits if buckets > 1] == ["line=2"]
    assert_same(in_tasks, in_buckets, ["coefficients"], exact=False)


def test_a_segments_past_is_its_own_and_a_small_one_is_not_tested(monkeypatch):
    monkeypatch.setattr(holdouts, "FEWEST_CLAIMS", 150)
    keys = KEYS | {"models": [BLEND]}
    runs = book().assign(line=lambda runs: runs["line"].clip(upper=1))
    alone = hs.reserve(keys, snapshots=runs.query("line == 1"))["blend"]
    results = hs.reserve(keys, snapshots=runs)
    small, in_company = (results["blend"].query(f"segment == 'line={line}'") for line in (0, 1))
    assert small["weight"].tolist() == pytest.approx([1 / 21, 8 / 21, 12 / 21]) and "too few" in said(results)
    assert in_company["holdout_error"].tolist() == pytest.approx(alone["holdout_error"].tolist()[-3:])
    assert in_company["holdout_error"].notna().all()


def test_tasks_are_balanced_by_size():
    sizes = {"a": 900_000, "b": 100_000, "c": 500_000, "d": 400_000, "e": 300_000}
    assert _balanced(sizes, 2) == [["a", "e"], ["c", "d", "b"]]
    assert _balanced({"a": 1}, 8) == [["a"]]


def test_a_log_gets_plain_lines_with_the_time_left(caplog, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    with caplog.at_level(logging.INFO, "hirem_spark"):
        hs.fit(KEYS, snapshots=book())
    assert "Fitting layers: 3 of 3 segments done, about 00:00 left" in caplog.messages
    assert all(line.isprintable() and line for line in caplog.messages)


@pytest.mark.integration
@pytest.mark.parametrize("engine", ["local", "spark"])
def test_many_segments_have_the_same_figures_on_any_engine(engine, request, monkeypatch):
    monkeypatch.setattr(read, "BUCKET_RECORDS", 4000)
    monkeypatch.setattr(holdouts, "FEWEST_CLAIMS", 45)
    runs = book(lines=30, claims=1500)
    runs["line"] = runs["line"].clip(upper=4)
    keys = KEYS | {"models": [BLEND, "auto"], "evaluation_date": "2015-12-31"}
    session = {"spark": request.getfixturevalue("spark")} if engine == "spark" else {}
    shared_out = hs.reserve(keys | {"engine": engine, "cores": 2}, snapshots=runs, **session)
    on_one_core = hs.reserve(keys | {"cores": 1}, snapshots=runs)
    assert_same(on_one_core, shared_out, ["reserve", "blend", "booking", "claim_reserves"], exact=engine == "local")
    assert shared_out["reserve"]["segment"].nunique() == 6
