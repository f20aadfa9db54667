"""How columns and quantities are headed and rounded, the same in every report."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

# A job's results, by name.
Tables = Mapping[str, pd.DataFrame]

YEAR = "accident year"
# The quantities of a reserve, in the order of the technical page.
RESERVE_LINES = {
    "outstanding": "Outstanding: all that will be paid",
    "outstanding_reported": "Of which on reported claims",
    "total": "Total reserve, in the periods followed",
    "rbns": "RBNS: reported claims",
    "ibnr": "Unreported claims",
    "tail": "Of which tail",
}
# The mean errors of a backtest or a study.
ERROR_HEADINGS = {"mean_error": "mean error %", "mean_absolute_error": "mean absolute error %"}
# Any other column is headed by its name.
_HEADINGS = {
    "q05": "5%",
    "q50": "median",
    "q95": "95%",
    "q995": "99.5%",
    "sd": "standard deviation",
    "p_value": "p-value",
}
# Numbers that only label a row, and so get no thousands separator.
_LABELS = {
    "accident_year",
    "rep_period",
    "dev",
    "future_period",
    "calendar_period",
    "evaluation_period",
    "origin",
    "period",
    "portfolio",
    "path",
    "seed",
}
_NO_MONEY = {"dispersion", "importance", "p_value"}
# Enough to rebuild a weighted sum to a millionth.
WEIGHT_PLACES = 6
# From these sizes on, a column's largest value shows four digits with one decimal, and with none.
_ONE_DECIMAL_FROM = 100
_NO_DECIMALS_FROM = 1000


def main_quantity(rows: pd.DataFrame) -> str:
    """The quantity that every model has: RBNS, unless the input is triangles."""
    return "rbns" if "rbns" in set(rows["quantity"]) else "total"


def evaluation_column(scores: pd.DataFrame) -> str:
    """The column that tells a backtest's evaluations apart."""
    return "evaluation_date" if "evaluation_date" in scores else "evaluation_period"


def heading(name: object) -> str:
    """A column's name as a reader sees it."""
    return _HEADINGS.get(str(name), str(name).replace("_", " "))


def decimals(name: object, values: np.ndarray, beside_large_amounts: bool) -> int | None:
    """The decimal places of a column. None for text, and for numbers that only label a row."""
    if values.dtype.kind not in "if" or name in _LABELS:
        return None
    if str(name).endswith("%") or name == "importance":
        return 1
    sizes = np.abs(values[~np.isnan(values)])
    is_whole = (sizes == np.round(sizes)).all()
    if is_whole or sizes.max() >= _NO_DECIMALS_FROM or (beside_large_amounts and _is_amount(name)):
        return 0
    if sizes.max() >= _ONE_DECIMAL_FROM:
        return 1
    return 3


def _is_amount(name: object) -> bool:
    """Whether a column of numbers may be money, beside other columns that are."""
    return not str(name).endswith("%") and name not in _NO_MONEY


def is_large_amount(name: object, values: np.ndarray) -> bool:
    """If a column is, no amount in its table needs its decimals."""
    is_money = values.dtype.kind == "f" and _is_amount(name)
    return is_money and bool((np.abs(values) >= _NO_DECIMALS_FROM).any())
