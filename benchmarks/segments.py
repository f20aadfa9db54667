"""A whole company's segments, made of the panel's SPLICE books."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import yaml

import hirem_spark as hs
from benchmarks.accuracy import PANEL, panel_script
from benchmarks.measure import beside_another, measure
from hirem_spark.methods.blend import holdouts

_DATE = "2020-12-31"
# The claims of a small segment.
_SMALL = 300


def _splice(scenario: int, draw: int) -> pd.DataFrame:
    book = pd.read_parquet(PANEL / "books" / f"splice_{scenario}_{draw}.parquet")
    dates = pd.to_datetime(book["date"])
    return book[dates <= _DATE]


def _books() -> list[pd.DataFrame]:
    return [_splice(scenario, draw) for scenario in range(1, 6) for draw in (1, 3)]


def company(count: int, claims: int | None, folder: Path) -> dict[str, Any]:
    """Write loss runs of so many segments, each a book or a sample, and return the keys."""
    books = _books()
    pieces = []
    for number in range(count):
        book = books[number % len(books)]
        if claims:
            ids = book["claim_id"].drop_duplicates().sample(claims, random_state=number)
            book = book[book["claim_id"].isin(ids)]
        ids = f"{number}-" + book["claim_id"].astype(str)
        pieces.append(book.assign(claim_id=ids, line=f"{number:03}"))
    path = folder / f"company_{count}.parquet"
    pd.concat(pieces).to_parquet(path, index=False)
    return {
        "input": {"snapshots": {"path": str(path), "closed": ["closed"]}},
        "evaluation_date": _DATE,
        "segment_by": "line",
        "models": ["blend", "chain_ladder", "auto"],
        "engine": "local",
    }


@contextmanager
def configured(count: int, claims: int | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "company.yaml")
        keys = company(count, claims, Path(folder))
        config.write_text(yaml.safe_dump(keys), encoding="utf-8")
        yield config


def segments() -> None:
    """20 whole books as segments, on two cores and on one, and 50 segments of 300 claims."""
    if not panel_script():
        return
    for count, claims, cores in ((20, None, 2), (20, None, 1), (50, _SMALL, 2)):
        print(f"{count} segments on {cores} cores")
        with configured(count, claims) as config:
            beside_another("reserve", config, cores=cores)


def many_segments() -> None:
    """50 and 500 segments of 300 claims on Spark, from `init` to the report."""
    for count in (50, 500) if panel_script() else ():
        with configured(count, _SMALL) as given:
            proposed = hs.init(*given.parent.glob("*.parquet"), output=given.with_name("init.yaml"))
            settings = (
                "engine=spark",
                "segment_by=line",
                "input.covariates=[]",
                "input.categorical=[]",
            )
            print(f"{count} segments: {measure('reserve', proposed, *settings)}")


def review() -> None:
    """The job `value` on 50 segments of 300 claims, with the report and the workbook."""
    if not panel_script():
        return
    with configured(50, _SMALL) as config:
        output = config.parent / "results"
        print(f"reserve: {measure('reserve', config, output=output)}")
        print(f"value: {measure('value', config, output=output)}")
        print(f"not logged: {measure('value', config, 'tracking.enabled=false', output=output)}")
        for file in ("report.html", "reserve.xlsx"):
            print(f"{file}: {(output / file).stat().st_size / 1e6:.1f} MB")


def small_segments() -> None:
    """The blend with its tests on the past and without, on the panel's small and large books."""
    if not (score := panel_script()):
        return
    claims = {
        path.stem: pd.read_parquet(path)["claim_id"].nunique() for path in PANEL.glob("books/*")
    }
    for years_back in (holdouts.YEARS_BACK, ()):
        with patch.object(holdouts, "YEARS_BACK", years_back):
            cases = score.run("rbns")
        is_small = cases["book"].map(claims) < holdouts.FEWEST_CLAIMS
        sizes = {"small": cases[is_small], "large": cases[~is_small]}
        summaries = pd.concat({size: score.summary(own) for size, own in sizes.items()})
        print(f"Tested {years_back} years back\n{summaries.round(2).to_string()}")
