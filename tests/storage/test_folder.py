"""The output folder's swap: a job's results replace the earlier ones whole, or not at all."""

import errno
import itertools
import json
import os
import time
from contextlib import suppress
from pathlib import Path

import pytest
from books import PLAIN, config, ledger
from folders import EARLIER, LATER, OUT, check_the_heartbeat, contents, publish, stage, write

import hirem_spark as hs
from hirem_spark.storage import open_files
from hirem_spark.storage.folder import OutputFolder
from hirem_spark.workflows import stages

pytestmark = pytest.mark.usefixtures("no_waiting")


def filled(path, *runs):
    """A folder with a user's file and an earlier stage, after the runs."""
    write(path, {"minutes.txt": "mine"})
    publish(path, {"records/part-0": "0"}, "records")
    for files in runs:
        publish(path, files)
    return contents(path)


def hold_open(patch, file, tells=True):
    """As on Windows: the file cannot be moved or replaced (error 32), nor a folder above it moved (error 5)."""
    file, replace = file.absolute(), os.replace

    def refusing(source, target):
        itself = file in (Path(source).absolute(), Path(target).absolute())
        if file.exists() and (itself or Path(source).absolute() in file.parents):
            error = PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
            error.winerror = 32 if itself else 5
            raise error
        replace(source, target)

    patch.setattr(os, "replace", refusing)
    patch.setattr(open_files, "_ON_WINDOWS", tells)


class Killed(BaseException):
    pass


def kill_at(patch, step):
    """Kill the job before its step-th change to the folder. The lock's own files do not count."""
    steps = itertools.count()

    def counted(change):
        def changed(path, *arguments, **keys):
            if "-lock-" not in str(path) and next(steps) == step:
                raise Killed
            return change(path, *arguments, **keys)

        return changed

    for name in ("replace", "unlink", "write_bytes"):
        patch.setattr(Path, name, counted(getattr(Path, name)))


@pytest.mark.parametrize("name", ["reserve.xlsx", "reserve/part-1", "gone/part-0", "hirem-spark.json"])
def test_an_open_file_rolls_the_swap_back_and_is_named(name, monkeypatch):
    before = filled(OUT, EARLIER)
    with monkeypatch.context() as patch, pytest.raises(hs.InputError, match="earlier ones are as they were") as caught:
        hold_open(patch, OUT / name)
        publish(OUT, LATER)
    assert f"Close {OUT / name}, which another program has open" in str(caught.value)
    assert contents() == before
    publish(OUT, LATER)
    assert contents() == filled(Path("expected"), LATER)


def test_where_the_system_does_not_say_which_file_its_table_is_named(monkeypatch):
    before = filled(OUT, EARLIER)
    hold_open(monkeypatch, OUT / "reserve/part-1", tells=False)
    with pytest.raises(hs.InputError, match=r"has a file in out.reserve open"):
        publish(OUT, LATER)
    assert contents() == before


def test_a_file_held_for_a_moment_is_waited_for(monkeypatch):
    filled(OUT, EARLIER)
    replace = os.replace
    hold_open(monkeypatch, OUT / "reserve.xlsx")
    monkeypatch.setattr(time, "sleep", lambda _: monkeypatch.setattr(os, "replace", replace))
    publish(OUT, LATER)
    assert contents() == filled(Path("expected"), LATER)


def fail_moving_in(patch, name):
    replace = os.replace

    def failing(source, target):
        if Path(target).name == name and Path(source).parent.name != "old" and Path(target).parent.name != "old":
            raise OSError(errno.EIO, "Input/output error", str(source))
        replace(source, target)

    patch.setattr(os, "replace", failing)


FAULTS = {
    "none": lambda patch, path: None,
    "open file": lambda patch, path: hold_open(patch, path / "reserve.xlsx"),
    "last entry": lambda patch, path: fail_moving_in(patch, "zeta"),
    "manifest": lambda patch, path: fail_moving_in(patch, "hirem-spark.json"),
}


@pytest.mark.parametrize("still_faulty", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_kill_at_any_step_of_a_swap_or_its_roll_back_is_recovered(fault, still_faulty, monkeypatch):
    earlier = filled(Path("earlier"), EARLIER)
    later = filled(Path("later"), LATER)
    for step in itertools.count():
        path = Path(f"out{step}")
        filled(path, EARLIER)
        killed = False
        with monkeypatch.context() as patch, suppress(hs.InputError):
            FAULTS[fault](patch, path)
            kill_at(patch, step)
            try:
                publish(path, LATER)
            except Killed:
                killed = True
        complete = bool(list(path.glob(".*/journal.json")))
        with monkeypatch.context() as patch, suppress(hs.InputError):
            if still_faulty:
                FAULTS[fault](patch, path)
            OutputFolder(path, "reserve").close()
        finishes = (complete or not killed) if fault == "none" else (complete and not still_faulty)
        assert contents(path) == (later if finishes else earlier), step
        if not killed:
            break
    assert step > 10


def test_a_roll_back_that_fails_too_leaves_the_swap_to_the_next_job(monkeypatch):
    filled(OUT, EARLIER)
    with monkeypatch.context() as patch, pytest.raises(hs.InputError, match=r"half replaced.*Close out.added.part-0"):
        fail_moving_in(patch, "zeta")
        hold_open(patch, OUT / "added/part-0")
        publish(OUT, LATER)
    with pytest.raises(hs.InputError, match="half replaced"):
        hs.reserve(config(previous="out"), **ledger(300))
    with pytest.raises(hs.InputError, match="half replaced"):
        hs.HierarchicalModel.load("out")
    OutputFolder(OUT, "reserve").close()
    assert contents() == filled(Path("expected"), LATER)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("cleared", [False, True])
def test_a_journal_of_format_1_is_finished_or_rolled_back(cleared, blocked, monkeypatch):
    earlier = filled(OUT, EARLIER)
    later = filled(Path("later"), LATER)
    staging = OUT / ".hirem-spark-staging-0123456789ab"
    journal = {"manifest": json.loads(later["hirem-spark.json"]), "removed": ["gone"]}
    write(staging, {"started": "", "journal.json": json.dumps(journal)})
    write(staging / "new", LATER)
    (staging / "old").mkdir()
    for name in stage(EARLIER)["entries"] if cleared else ["gone", "reserve"]:
        (OUT / name).rename(staging / "old" / name)
    if cleared:
        write(staging, {"cleared": ""})
        for name in ("added", "reserve"):
            (staging / "new" / name).rename(OUT / name)
    if blocked:
        FAULTS["last entry" if cleared else "open file"](monkeypatch, OUT)
        with pytest.raises(hs.InputError, match="as they were"):
            OutputFolder(OUT, "reserve")
    OutputFolder(OUT, "reserve").close()
    assert contents() == (earlier if blocked else later)


@pytest.mark.parametrize(("job", "name"), [(hs.reserve, "reserve/part-0.parquet"), (hs.records, "pinned.yaml")])
def test_an_open_file_is_noticed_before_the_work(job, name, monkeypatch):
    hs.reserve(config(), output="out", **ledger(300))
    before = contents()
    hold_open(monkeypatch, OUT / name)
    monkeypatch.setattr(stages, "read_input", lambda *_: pytest.fail("The work has started."))
    with pytest.raises(hs.InputError, match=f"Close .*{Path(name).name}, which another program has open"):
        job(config(), output="out", **ledger(300))
    assert contents() == before


def test_excels_owner_file_gives_a_warning_where_the_system_cannot_tell(caplog, monkeypatch):
    monkeypatch.setattr(open_files, "_ON_WINDOWS", False)
    write(OUT, {"reserve.xlsx": "", "~$reserve.xlsx": ""})
    open_files.refuse_open_files([OUT / "reserve.xlsx"])
    assert "reserve.xlsx seems to be open in Excel" in caplog.text


@pytest.mark.parametrize(("path", "message"), [(None, "a path is expected"), ("x" * 300, "too long")])
def test_a_model_is_saved_and_loaded_only_at_a_path(path, message):
    for call in (hs.HierarchicalModel(PLAIN).save, hs.HierarchicalModel.load):
        with pytest.raises(hs.InputError, match=message):
            call(path)


@pytest.mark.parametrize("output", [f"file:/{'x' * 300}", f"new/{'x' * 300}", "/".join(["x" * 99] * 41)[:4030]])
def test_an_output_too_long_for_the_file_system(output):
    if output.startswith("x"):
        # The folder fits within Linux's 4,096, and the tables in it do not.
        output = output[: 4030 - len(str(Path.cwd()))]
    with pytest.raises(hs.InputError, match="shorter") as caught:
        hs.records(config(), output=output, **ledger(300))
    assert len(str(caught.value)) < 1000


@pytest.mark.integration
def test_on_one_of_sparks_file_systems(spark, tmp_path, monkeypatch):
    from hirem_spark.engines.spark.hadoop import HadoopPath

    spark._jsc.hadoopConfiguration().set("fs.viewfs.mounttable.store.link./data", tmp_path.as_uri())
    spark.conf.set("fs.viewfs.mounttable.store.link./data", tmp_path.as_uri())
    uri = "viewfs://store/data/out"
    keys = config(engine="spark")
    old = hs.reserve(keys, output=uri, **ledger(300))
    for path in ("viewfs://store/data//other/../out/models", "out"):
        hs.records(keys | {"projection": {"model": path}}, output=uri, **ledger(300))
        assert Path("out/models/plain.json").exists()
    with pytest.raises(hs.InputError, match="would be replaced"):
        hs.records(keys | {"input": {"records": "viewfs://store/data/o*/records"}, "evaluation_date": None}, output=uri)
    with pytest.raises(hs.InputError, match="has no reserve"):
        hs.reserve(keys | {"previous": old}, **ledger(300))

    before, replace = contents(), HadoopPath.replace

    def failing(source, target):
        if source.uri.endswith("/new/triangles"):
            raise OSError(errno.EIO, "it could not be moved", source.uri)
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(hs.InputError, match="as they were"):
        patch.setattr(HadoopPath, "replace", failing)
        hs.records(keys | {"evaluation_date": "2015-12-31"}, output=uri, **ledger(300))
    assert contents() == before
    check_the_heartbeat(HadoopPath.of(uri, spark), monkeypatch)
