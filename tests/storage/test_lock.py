"""One job at a time has an output folder."""

import json
import multiprocessing
import os
import signal
import socket
import threading
from contextlib import closing, suppress

import pytest
from books import config, ledger
from folders import LATER, OUT, check_the_heartbeat, contents, stage, write

import hirem_spark as hs
from hirem_spark.storage import lock
from hirem_spark.storage.folder import OutputFolder

pytestmark = pytest.mark.usefixtures("no_waiting")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def test_a_second_job_is_told_who_has_the_folder():
    with closing(OutputFolder(OUT, "backtest")), pytest.raises(hs.InputError) as caught:
        hs.records(config(), output="out", **ledger(300))
    for words in ("in use by the `backtest` job", socket.gethostname(), f"process {os.getpid()}", "Wait for that job"):
        assert words in str(caught.value)
    assert hs.records(config(), output="out", **ledger(300)).output == OUT.absolute()
    assert not list(OUT.glob(".*"))


def test_of_jobs_that_start_together_exactly_one_gets_the_folder(monkeypatch):
    together, write_whole, holders = threading.Barrier(4), lock.write_whole, []
    seen = set()

    def claiming_together(path, content):
        if path not in seen:
            seen.add(path)
            together.wait(60)
        write_whole(path, content)

    def job():
        with suppress(hs.InputError):
            holders.append(OutputFolder(OUT, "reserve"))

    monkeypatch.setattr(lock, "write_whole", claiming_together)
    threads = [threading.Thread(target=job) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(holders) == 1
    holders[0].close()


@needs_fork
def test_a_killed_job_frees_the_folder_at_once_though_its_child_lives(monkeypatch):
    monkeypatch.setattr(lock._Claim, "still_beats", lambda *_: pytest.fail("There is no need to wait."))
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def job():
        ours.close()
        write(OutputFolder(OUT, "study").scratch, {"large": ""})
        if os.fork():
            theirs.send("holding")
        # Both end when the test closes the pipe.
        with suppress(EOFError):
            theirs.recv()
        os._exit(0)

    process = context.Process(target=job)
    process.start()
    with closing(ours):
        assert ours.poll(60)
        with pytest.raises(hs.InputError, match=f"`study` job .*process {process.pid}"):
            OutputFolder(OUT, "reserve")
        os.kill(process.pid, signal.SIGKILL)
        # Dead, but not yet collected by its parent.
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        OutputFolder(OUT, "reserve").close()
    process.join()
    assert not list(OUT.iterdir())


@needs_fork
def test_a_forked_child_does_not_give_up_its_parents_folder():
    with closing(OutputFolder(OUT, "reserve")) as output:
        child = multiprocessing.get_context("fork").Process(target=output.close)
        child.start()
        child.join()
        write(output.fresh, LATER)
        output.publish({"project": stage(LATER)})
    assert contents()["zeta"] == b"2"


def test_a_job_on_another_machine_holds_the_folder_while_its_heart_beats(monkeypatch):
    check_the_heartbeat(OUT, monkeypatch)


@pytest.mark.parametrize("change", [{"pid": os.getppid(), "process_start": 0}, {"unknown": 1}])
def test_a_claim_with_a_reused_process_id_or_unreadable_does_not_stick(change, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.01)
    claim = OUT / ".hirem-spark-lock-0.json"
    write(OUT, {claim.name: json.dumps(vars(lock.Holder.this_process("fit")) | change)})
    os.utime(claim, (0, 0))
    OutputFolder(OUT, "reserve").close()
    assert not list(OUT.iterdir())
