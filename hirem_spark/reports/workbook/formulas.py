"""Spreadsheet formulas that are written as Python arithmetic.

Each keeps its result, which is stored with it for the programs that show a workbook without
calculating it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum


class Binding(IntEnum):
    """How tightly a formula holds together, which says whether it needs brackets."""

    COMPARISON = 0
    SUM = 1
    PRODUCT = 2
    WHOLE = 3


@dataclass(frozen=True)
class Formula:
    """Its text has no equals sign. The result of an empty cell is NaN."""

    text: str
    result: float
    binding: Binding = Binding.WHOLE

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def _joined(self, sign: str, other: "Formula", result: float, binding: Binding) -> "Formula":
        return Formula(f"{self.within(binding)}{sign}{other.within(binding + 1)}", result, binding)

    def __add__(self, other: "Formula") -> "Formula":
        return self._joined("+", other, self.result + other.result, Binding.SUM)

    def __sub__(self, other: "Formula") -> "Formula":
        return self._joined("-", other, self.result - other.result, Binding.SUM)

    def __mul__(self, other: "Formula") -> "Formula":
        return self._joined("*", other, self.result * other.result, Binding.PRODUCT)

    def __truediv__(self, other: "Formula") -> "Formula":
        result = self.result / other.result if other.result else math.nan
        return self._joined("/", other, result, Binding.PRODUCT)


ZERO = Formula("0", 0.0)
ONE = Formula("1", 1.0)
NOTHING = Formula('""', math.nan)


def _call(name: str, arguments: Sequence[Formula], result: float) -> Formula:
    return Formula(f"{name}({','.join(argument.text for argument in arguments)})", result)


def span(cells: Sequence[Formula]) -> Formula:
    """Name some cells that lie side by side, or below each other."""
    return Formula(f"{cells[0].text}:{cells[-1].text.rpartition('!')[2]}", math.nan)


def total(cells: Sequence[Formula]) -> Formula:
    known = [cell.result for cell in cells if not math.isnan(cell.result)]
    return _call("SUM", [span(cells)], sum(known))


def sum_of_products(first: Sequence[Formula], second: Sequence[Formula]) -> Formula:
    products = [own.result * other.result for own, other in zip(first, second, strict=True)]
    known = [product for product in products if not math.isnan(product)]
    return _call("SUMPRODUCT", [span(first), span(second)], sum(known))


def pointer_to(cells: Sequence[Formula]) -> Formula:
    """Count some cells. It is of use only because it follows them when they are moved."""
    return _call("COLUMNS", [span(cells)], len(cells))


def at_least_zero(amount: Formula) -> Formula:
    return _call("MAX", [amount, ZERO], max(amount.result, 0))


def if_else(condition: Formula, then: Formula, otherwise: Formula) -> Formula:
    if then.text == otherwise.text:
        return then
    result = then.result if condition.result else otherwise.result
    return _call("IF", [condition, then, otherwise], result)


def any_of(conditions: Sequence[Formula]) -> Formula:
    return _call("OR", conditions, any(condition.result for condition in conditions))


def all_of(conditions: Sequence[Formula]) -> Formula:
    if len(conditions) == 1:
        return conditions[0]
    return _call("AND", conditions, all(condition.result for condition in conditions))


def is_number(cell: Formula) -> Formula:
    return _call("ISNUMBER", [cell], not math.isnan(cell.result))


def differs(cell: Formula, other: Formula, share: float) -> Formula:
    """Say whether a number is more than a share of another away from it."""
    text = f"ABS({cell.text}-{other.text})>{share:G}*{other.text}"
    result = abs(cell.result - other.result) > share * other.result
    return Formula(text, result, Binding.COMPARISON)
