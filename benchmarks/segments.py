"""A whole company's segments, made of the panel's SPLICE books."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from benchmarks.accuracy import PANEL
from benchmarks.measure import measure

_DATE = "2020-12-31"


def _splice(scenario: int, draw: int) -> pd.DataFrame:
    book = pd.read_parquet(PANEL / "books" / f"splice_{scenario}_{draw}.parquet")
    dates = pd.to_datetime(book["date"])
    return book[dates <= _DATE]


def _books() -> list[pd.DataFrame]:
    return [_splice(scenario, draw) for scenario in range(1, 6) for draw in (1, 3)]


def company(segments: int, claims: int | None, folder: Path) -> dict[str, Any]:
    """Write loss runs of so many segments, each a book or a sample, and return the keys."""
    books = _books()
    pieces = []
    for number in range(segments):
        book = books[number % len(books)]
        if claims:
            ids = book["claim_id"].drop_duplicates().sample(claims, random_state=number)
            book = book[book["claim_id"].isin(ids)]
        ids = f"{number}-" + book["claim_id"].astype(str)
        pieces.append(book.assign(claim_id=ids, line=f"{number:03}"))
    path = folder / f"company_{segments}.parquet"
    pd.concat(pieces).to_parquet(path, index=False)
    return {
        "input": {"snapshots": {"path": str(path), "closed": ["closed"]}},
        "evaluation_date": _DATE,
        "segment_by": "line",
        "models": ["blend", "chain_ladder", "auto"],
        "engine": "local",
    }


def review() -> None:
    """The job `value` on 50 segments of 300 claims, with the report and the workbook."""
    if not PANEL.exists():
        print(f"Skipped: {PANEL} is absent.")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = folder / "company.yaml"
        config.write_text(yaml.safe_dump(company(50, 300, folder)), encoding="utf-8")
        output = folder / "results"
        print(f"reserve: {measure('reserve', config, output=output)}")
        print(f"value: {measure('value', config, output=output)}")
        print(f"not logged: {measure('value', config, 'tracking.enabled=false', output=output)}")
        for file in ("report.html", "reserve.xlsx"):
            print(f"{file}: {(output / file).stat().st_size / 1e6:.1f} MB")


def _write_samples(claims: int, draws: int, folder: Path) -> None:
    for path in sorted((PANEL / "books").glob("*.parquet")):
        book = pd.read_parquet(path)
        for draw in range(draws):
            ids = book["claim_id"].drop_duplicates().sample(claims, random_state=draw)
            book[book["claim_id"].isin(ids)].to_parquet(folder / f"{path.stem}_{draw}.parquet")
