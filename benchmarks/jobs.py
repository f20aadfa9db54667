"""Whole jobs, from the command line."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from benchmarks.measure import beside_another, measure

ROOT = Path(__file__).resolve().parents[1]
HIREM = ROOT.parent / "shared" / "acceptance" / "hirem_speed.yaml"
LARGE_BOOK = ROOT.parent / "shared" / "panel" / "large.py"
ENGINES = ("spark", "local")
# The paper's portfolio, and ten and a hundred times as many claims.
BOOK_SIZES = (125_000, 1_250_000, 12_500_000)
# Work for one core that needs no memory or disk.
_LOOP = "sum(number * number for number in range(40_000_000))"
# How often the loops are timed, since the machine is noisy.
_LOOP_REPEATS = 3


def _glm_alone() -> str:
    """The setting that leaves only the GLM of the hirem benchmark's models."""
    models = yaml.safe_load(HIREM.read_text(encoding="utf-8"))["models"]
    glm = models[1]
    return "models=" + yaml.safe_dump([glm], default_flow_style=True)


def hirem() -> None:
    """The work of hirem's scenario vignette, twice over since the machine is noisy."""
    if not HIREM.exists():
        print(f"Skipped: {HIREM} is absent.")
        return
    for _ in range(2):
        for engine in ENGINES:
            print(engine)
            beside_another("reserve", HIREM, f"engine={engine}")
    for engine in ENGINES:
        settings = [f"engine={engine}", _glm_alone()]
        few = measure("reserve", HIREM, *settings, "projection.paths=100")
        many = measure("reserve", HIREM, *settings, "projection.paths=10000")
        print(
            f"{engine}, GLM alone: {few.seconds:.1f} s with 100 paths, "
            f"{many.seconds:.1f} s with 10,000"
        )


def _write_config(path: Path, **keys: object) -> None:
    path.write_text(yaml.safe_dump(keys), encoding="utf-8")


def scale() -> None:
    """`reserve` from Parquet ledgers, with the default models and 1,000 paths."""
    ledger = {"claims": "book/claims", "payments": "book/payments", "covariates": ["type"]}
    for claims in BOOK_SIZES:
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "config.yaml")
            _write_config(config, input={"simulated": {"claims": claims}})
            measure("simulate", config, "tracking.enabled=false", output=Path(folder, "book"))
            _write_config(config, input=ledger, evaluation_date="2020-12-31")
            print(f"{claims:,} claims")
            beside_another("reserve", config)


@contextmanager
def _large_book(copies: int) -> Iterator[Path]:
    """The configuration of a book of about 3,500 claims a copy, with case reserves."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, LARGE_BOOK, str(copies), folder], check=True)
        yield Path(folder, "reserve.yaml")


def large() -> None:
    """Three models on one core: 104,000 claims with case reserves and five covariates."""
    if not LARGE_BOOK.exists():
        print(f"Skipped: {LARGE_BOOK} is absent.")
        return
    with _large_book(30) as config:
        models = "models=[blend,chain_ladder,auto]"
        beside_another("reserve", config, models, "engine=local", cores=1)


def million() -> None:
    """`auto` on Spark: on that book, and with ten times the claims."""
    if not LARGE_BOOK.exists():
        print(f"Skipped: {LARGE_BOOK} is absent.")
        return
    for copies in (30, 300):
        with _large_book(copies) as config:
            print(f"{copies} copies: {measure('reserve', config, 'models=[auto]')}")


def _blend_beside_auto(config: Path) -> None:
    for engine in ("spark", "local"):
        auto = measure("reserve", config, "models=[auto]", f"engine={engine}")
        blended = measure("reserve", config, "models=[blend]", f"engine={engine}")
        print(f"auto, {engine}: {auto}")
        print(f"blend, {engine}: {blended}")
        print(f"The blend takes {blended.seconds / auto.seconds:.2f} times as long.")


def blend() -> None:
    """The blend beside `auto`: on the example, and on the book with case reserves."""
    _blend_beside_auto(ROOT / "conf" / "example.yaml")
    if not LARGE_BOOK.exists():
        print(f"Skipped: {LARGE_BOOK} is absent.")
        return
    with _large_book(30) as config:
        _blend_beside_auto(config)


def default() -> None:
    """The example, on both engines."""
    for engine in ENGINES:
        beside_another("reserve", ROOT / "conf" / "example.yaml", f"engine={engine}")


def _seconds_for_loops(at_once: int) -> float:
    """The time of plain loops that run side by side, added up over the repeats."""
    started = time.monotonic()
    for _ in range(_LOOP_REPEATS):
        processes = [subprocess.Popen([sys.executable, "-c", _LOOP]) for _ in range(at_once)]
        for process in processes:
            process.wait()
    return time.monotonic() - started


def cores() -> None:
    """A short study on one core and on two, beside what a second core gives two plain loops."""
    config = ROOT / "conf" / "auto_study.yaml"
    one = measure("study", config, "study.portfolios=12", cores=1)
    two = measure("study", config, "study.portfolios=12", cores=2)
    print(f"One core: {one}")
    print(f"Two cores: {two}")
    print(f"Speed-up: {one.seconds / two.seconds:.2f}")
    in_turn = 2 * _seconds_for_loops(at_once=1)
    side_by_side = _seconds_for_loops(at_once=2)
    print(f"Speed-up of plain loops: {in_turn / side_by_side:.2f}")


def paper() -> None:
    """The paper's study."""
    beside_another("study", ROOT / "conf" / "study.yaml")


def window() -> None:
    """The paper's moving window."""
    beside_another("backtest", ROOT / "conf" / "backtest.yaml")
