"""The files that a job must not take from under itself."""

import os
from pathlib import Path

import pytest
from books import config, figure, ledger
from folders import OUT, contents, publish, write

import hirem_spark as hs
from hirem_spark.storage import overlap

pytestmark = pytest.mark.usefixtures("no_waiting")


def spellings():
    Path("link").symlink_to("out", target_is_directory=True)
    Path("picked").mkdir()
    Path("picked/plain.json").symlink_to(Path("out/models/plain.json").absolute())
    here = Path.cwd()
    return ["link", "link/models/plain.json", "picked", f"file:{here}/out", f"file://{here}/picked/../out/models"]


@pytest.mark.integration
def test_project_keeps_the_model_it_applies_however_it_is_spelt():
    hs.fit(config(), output="out", **ledger(300))
    model = Path("out/models/plain.json").read_bytes()
    paths = spellings()
    for path, output in [*((path, "out") for path in paths), ("out", "link"), ("out", f"file:{Path.cwd()}/out")]:
        hs.project(config(projection={"model": path, "paths": 2}), output=output, **ledger(300))
        assert Path("out/models/plain.json").read_bytes() == model


def test_letter_case_is_seen_through_where_the_system_ignores_it(monkeypatch):
    assert not overlap.first_holding([Path("Out")], [Path("OUT/models")]) or os.name == "nt"
    monkeypatch.setattr(os.path, "normcase", lambda path: str(path).lower())
    assert overlap.first_holding([Path("Out")], [Path("OUT/models")]) == Path("Out")
    assert not overlap.first_holding([Path("Out")], [Path("OUT-2016/models")])


@pytest.mark.parametrize(
    "keys",
    [
        {"input": {"claims": "link/cash_flows/claims.csv", "payments": "payments.csv"}},
        {"input": {"claims": "o*/cash*/claims.csv", "payments": "payments.csv"}},
        {"input": {"claims": "linked", "payments": "payments.csv"}},
        {"projection": {"model": "link/cash_flows/plain.json"}},
        {"previous": "link/cash_flows/2015"},
    ],
)
def test_what_a_job_reads_is_not_removed_with_an_outdated_table(keys):
    book = ledger(300)
    publish(OUT, {"cash_flows/claims.csv": book["claims"].to_csv(index=False), "cash_flows/2015/x": ""})
    write(OUT, {"cash_flows/plain.json": "{}"})
    book["payments"].to_csv("payments.csv", index=False)
    Path("link").symlink_to("out", target_is_directory=True)
    Path("linked").mkdir()
    Path("linked/claims.csv").symlink_to(Path("out/cash_flows/claims.csv").absolute())
    before = contents()
    with pytest.raises(hs.InputError, match="would be replaced by this job's results"):
        hs.records(config(**keys), output="out", **({} if "input" in keys else book))
    assert contents() == before


@pytest.mark.integration
def test_only_a_job_that_compares_first_may_replace_previous():
    old = hs.reserve(config(), output="out", **ledger(300))
    Path("link").symlink_to("out", target_is_directory=True)
    keys = config(previous="link", evaluation_date="2017-12-31")
    for job in (hs.records, hs.fit):
        with pytest.raises(hs.InputError, match="`previous` is the output folder"):
            job(keys, output="out", **ledger(300))
    assert hs.reserve(keys, output="out", **ledger(300))["bridge"]["amount"][0] == pytest.approx(
        figure(old, "plain", "outstanding")
    )
