"""Typing into `reserve.xlsx` as an actuary would, and having LibreOffice work it out."""

import shutil
import subprocess
from pathlib import Path

import openpyxl
import pytest

needs_libreoffice = pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not on the PATH")


class Workbook:
    """It finds a cell as a reader does: under its segment, by its row's label and its column's heading."""

    def __init__(self, path, values=False):
        self.book = openpyxl.load_workbook(path, data_only=values)

    def _row(self, sheet, label, below=0):
        cells = self.book[sheet]["A"]
        return next(cell.row for cell in cells if cell.row > below and cell.value == label)

    def cell(self, sheet, segment, row, column, table=None):
        start = self._row(sheet, "The whole book" if segment == "all" else segment) if segment else 0
        start = self._row(sheet, table, start) if table else start
        number = self._row(sheet, str(row), start)
        rows = self.book[sheet].iter_rows(min_row=max(start, 1), max_row=number - 1)
        heading = [cell for cells in rows for cell in cells if cell.value == column][-1]
        return self.book[sheet].cell(number, heading.column)

    def factor(self, segment, step, value, reason="A benchmark.", measure="Paid"):
        cell = self.cell(f"{measure} development", segment, "Selected", step)
        cell.value, cell.offset(row=1).value = value, reason
        return cell

    def _beside(self, cell, value, reason):
        cell.value, cell.offset(column=1).value = value, reason
        return cell

    def loss_ratio(self, segment, year, value, reason="The plan."):
        table = "Expected loss ratios, for Bornhuetter-Ferguson"
        return self._beside(self.cell("Methods", segment, year, "selected", table), value, reason)

    def ultimate(self, segment, year, value, reason="A review of the files."):
        return self._beside(self.cell("Selection", segment, year, "set ultimate"), value, reason)

    def weights(self, segment, year, reason="They suit the year.", **weights):
        for name, weight in weights.items():
            self.cell("Selection", segment, year, f"weight of {name.replace('_', ' ')}").value = weight
        self.cell("Selection", segment, year, "set ultimate").offset(column=-1).value = reason

    def save(self, path):
        self.book.save(path)
        return str(path)


def recalculated(*paths):
    """Have LibreOffice open and save workbooks, and return the copies."""
    folder = Path(paths[0]).absolute().parent / "recalculated"
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", folder, *paths]
    subprocess.run(command, check=True, capture_output=True)
    return [folder / Path(path).name for path in paths]


def ultimates_in(path, segments):
    """Give the grid's figures by segment, accident year and column."""
    rows, found, segment, headings = Workbook(path, values=True).book["Selection"].values, {}, None, ()
    for row in rows:
        if row[0] in segments or row[0] == "The whole book":
            segment = "all" if row[0] == "The whole book" else row[0]
        elif row[0] == "accident year":
            headings = row
        elif str(row[0]).isdigit():
            found |= {(segment, int(row[0]), name): value for name, value in zip(headings, row, strict=True)}
    return found


def assert_grid_is_that_of(results, path):
    """Every method's ultimate in the workbook, and the selected one, is the run's to the cent."""
    segments = [name for name in results["reserve"]["segment"].unique() if name != "all"] or ["all"]
    found, checked = ultimates_in(path, segments), 0
    for segment in segments:
        grid = results.selection_grid(segment).set_index("accident year")
        for name in grid.columns[~grid.columns.str.contains("weight of|loss ratio|previous")]:
            for year, amount in grid[name].dropna().items():
                assert found[segment, int(year), name] == pytest.approx(amount, abs=0.005), (segment, year, name)
                checked += 1
    assert checked >= 2 * len(segments)
