"""Output folders for the tests of their swap, their lock and what they must keep."""

import socket
from contextlib import closing
from pathlib import Path

import pytest

import hirem_spark as hs
from hirem_spark.storage import lock
from hirem_spark.storage.folder import OutputFolder

OUT = Path("out")
EARLIER = {"gone/part-0": "1", "reserve/part-0": "1", "reserve/part-1": "1", "reserve.xlsx": "1", "zeta": "1"}
LATER = {"added/part-0": "2", "reserve/part-0": "2", "reserve.xlsx": "2", "zeta": "2"}


def contents(path=OUT):
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def write(path, files):
    for name, text in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(text.encode())


def stage(files):
    return {"entries": sorted({name.split("/")[0] for name in files})}


def publish(path, files, name="project"):
    with closing(OutputFolder(path, "reserve")) as output:
        write(output.fresh, files)
        output.publish({name: stage(files)})


def elsewhere(path, monkeypatch):
    """A job that holds the folder from another machine."""
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "driver-7")
        return OutputFolder(path, "reserve")


def check_the_heartbeat(path, monkeypatch):
    first = elsewhere(path, monkeypatch)
    with pytest.raises(hs.InputError, match=r"in use by .* on driver-7"):
        OutputFolder(path, "fit")
    first._lock._released.set()
    first._lock._beating.join()
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.1)
    with closing(OutputFolder(path, "fit")):
        with pytest.raises(hs.InputError, match="lost its lock"):
            first.publish({})
        first.close()
        with pytest.raises(hs.InputError, match="in use by the `fit` job"):
            OutputFolder(path, "project")
