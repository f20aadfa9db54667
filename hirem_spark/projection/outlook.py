"""What a projection covers, and where its results are added up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.frames import Column

QUANTITIES = ("rbns", "payments", "open_claims", "tail")


@dataclass(frozen=True)
class Outlook:
    """Step 0 is the first period after the evaluation date."""

    calendar: Calendar
    max_development: int
    # The last development period that the fit could see. Beyond it lies the tail.
    observed: int
    horizon: int | None = None
    # Added to the data's period numbers to give the model's.
    shift: int = 0

    @property
    def steps(self) -> int:
        return min(self.max_development - 1, self.horizon or self.max_development)

    def developing(self, dev: np.ndarray, step: int) -> int:
        """How many claims, sorted by `dev`, are still within `max_development` at the step."""
        return int(np.searchsorted(dev, self.max_development - step, side="right"))

    def covariates(self, states: Mapping[str, Column], step: int, count: int) -> dict[str, Column]:
        """The first `count` claims at a step. Time moves on; other covariates keep their last known value."""
        columns = {name: values[:count] for name, values in states.items()}
        first = self.calendar.periods + 1
        columns["dev"] = columns["dev"] + np.int16(step)
        columns["calendar_period"] = np.full(count, first + step + self.shift, np.int16)
        columns["rep_period"] = columns["rep_period"] + np.int16(self.shift)
        if "claim_age" in columns:
            columns["claim_age"] = columns["claim_age"] + self.calendar.years_between(first, first + step)
        return columns

    def quantities(self, layers: Sequence[FittedLayer]) -> list[str]:
        """Counts are reported only by models that can tell them."""
        has = {
            "rbns": True,
            "payments": all(layer.family.positive for layer in layers if layer.spec.sign),
            "open_claims": any(layer.spec.role == "closes" for layer in layers),
            "tail": self.max_development > self.observed,
        }
        return [name for name in QUANTITIES if has[name]]


class Tally:
    """Sums per path, by reporting period and by future period, and each claim's mean reserve."""

    def __init__(self, outlook: Outlook, claims: int, paths: int) -> None:
        self.outlook, self.paths = outlook, paths
        self.by_origin = {name: np.zeros((outlook.calendar.periods, paths)) for name in QUANTITIES}
        self.by_step = np.zeros((outlook.steps, paths))
        self.by_claim = np.zeros(claims)
        # Claims that are open at the end of `max_development`, summed over the paths.
        self.left_open = 0.0

    def add(self, quantity: str, step: int, sums: np.ndarray, paths: slice = slice(None)) -> None:
        """`sums` is an array [rep_period, path]."""
        self.by_origin[quantity][:, paths] += sums
        if quantity == "rbns":
            self.by_step[step, paths] += sums.sum(axis=0)
            in_tail = max(self.outlook.calendar.periods + 1 + step - self.outlook.observed, 0)
            self.by_origin["tail"][:in_tail, paths] += sums[:in_tail]
