"""Changing a judgement on lossrx: in memory, by the job `value`, and by a whole run."""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import yaml

import hirem_spark as hs
from benchmarks.measure import measure

LOSSRX = Path(__file__).resolve().parents[2] / "shared" / "data" / "lossrx" / "snapshots.csv"
# The machine is noisy, so each time is the median of so many.
_REPEATS = 3
_WHY = {"reason": "A benchmark."}
_SELECTION = {"select": {"accident_years": 2019, "model": "chain_ladder"} | _WHY}
_FACTOR = {"factors": {"use": {1: 2.5}} | _WHY}
# The entries of docs/guides/judgement.md, at the size and the dates of lossrx.
_EVERY_KIND = {
    "inflation_index": {"index": {2011: 100, 2015: 104, 2019: 112}, "future": 0.03} | _WHY,
    "large_claims": {"threshold": 200_000} | _WHY,
    "exclude": {"calendar_periods": 2014} | _WHY,
    "factors": {"last": 3, "use": {1: 2.5}} | _WHY,
    "tail_factor": {"factor": 1.2} | _WHY,
    "select": [
        {"accident_years": [2012, 2013], "model": "chain_ladder"} | _WHY,
        {"accident_years": 2016, "amount": 500_000} | _WHY,
    ],
}


def _median_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_REPEATS):
        started = time.monotonic()
        work()
        times.append(time.monotonic() - started)
    return statistics.median(times)


def _write(path: Path, keys: dict[str, Any]) -> Path:
    path.write_text(yaml.safe_dump(keys), encoding="utf-8")
    return path


def lossrx_keys(folder: Path) -> dict[str, Any]:
    """Return the configuration that `init` writes for lossrx, on the local engine."""
    config = hs.init(LOSSRX, output=folder / "reserve.yaml")
    keys: dict[str, Any] = yaml.safe_load(config.read_text(encoding="utf-8"))
    keys["input"]["snapshots"]["path"] = str(LOSSRX)
    return keys | {"engine": "local"}


def _in_memory(keys: dict[str, Any]) -> None:
    keys = keys | {"tracking": {"enabled": False}}
    results = hs.reserve(keys)
    run = _median_seconds(partial(hs.reserve, keys))
    print(f"A run in memory: {run:.1f} s")
    for name, judgement in (("selection", _SELECTION), ("factor", _FACTOR)):
        seconds = _median_seconds(partial(results.revalue, judgement))
        print(f"revalue with a new {name}: {seconds:.2f} s, or 1/{run / seconds:.0f} of a run")


def _by_the_job(keys: dict[str, Any], folder: Path) -> None:
    output = folder / "valued"
    whole = measure("reserve", _write(folder / "plain.yaml", keys), output=output)
    print(f"reserve: {whole}")
    judged = _write(folder / "selected.yaml", keys | {"judgement": _SELECTION})
    print(f"value: {measure('value', judged, output=output)}")
    print(f"value, not logged: {measure('value', judged, 'tracking.enabled=false', output=output)}")


def _quarter_ends(keys: dict[str, Any], folder: Path, pythons: Sequence[str]) -> list[float]:
    """Time each Python in turn on every kind of judgement, against an earlier run that had none."""
    plain = _write(folder / "plain.yaml", keys)
    configs = {}
    for number, python in enumerate(pythons):
        earlier = folder / f"earlier_{number}"
        measure("reserve", plain, "evaluation_date=2019-08-31", output=earlier, launcher=[python])
        judged = keys | {"judgement": _EVERY_KIND, "previous": str(earlier)}
        configs[python] = _write(folder / f"judged_{number}.yaml", judged)

    times: dict[str, list[float]] = {python: [] for python in pythons}
    for _ in range(_REPEATS):
        for python, config in configs.items():
            measured = measure("reserve", config, launcher=[python])
            print(f"A quarter-end with {python}: {measured}")
            times[python].append(measured.seconds)
    return [statistics.median(seconds) for seconds in times.values()]


def value() -> None:
    """lossrx with the blend, a treaty and 1,000 paths, on the local engine."""
    if not LOSSRX.exists():
        print(f"Skipped: {LOSSRX} is absent.")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keys = lossrx_keys(folder) | {"valuation": {"reinsurance": {"retention": 250_000}}}
        _in_memory(keys)
        _by_the_job(keys, folder)
        pythons = list(filter(None, [sys.executable, os.environ.get("BESIDE")]))
        ours, *others = _quarter_ends(keys, folder, pythons)
        for theirs in others:
            print(f"Speed-up: {theirs / ours:.2f}")
