"""How a column is headed and rounded, the same in the page and the workbook."""

import numpy as np
import pandas as pd

_HEADINGS = {
    "q05": "5%",
    "q50": "median",
    "q95": "95%",
    "q995": "99.5%",
    "sd": "standard deviation",
    "p_value": "p-value",
}
_LABELS = {
    "accident_year",
    "rep_period",
    "dev",
    "future_period",
    "calendar_period",
    "period",
    "portfolio",
    "path",
    "seed",
}


def heading(name: object) -> str:
    return _HEADINGS.get(str(name), str(name).replace("_", " "))


def decimals(name: object, values: pd.Series) -> int | None:
    """None for text, and for numbers that only label a row."""
    if values.dtype.kind not in "if" or name in _LABELS:
        return None
    known = np.abs(values.dropna().to_numpy(float))
    if str(name).endswith("%") or name == "importance":
        return 1
    if (known == np.round(known)).all() or known.max() >= 1000:
        return 0
    return 1 if known.max() >= 100 else 3
