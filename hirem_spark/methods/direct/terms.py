"""The terms of the log-linear form, for open claims. Each is held within the range seen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.frames import column, is_text
from hirem_spark.methods.direct.states import AMOUNTS, Layout

# Prior standard deviations on the log scale, as judgements: of the change from one age to the next;
# of a claim's own amounts and age; of a covariate; and of the yearly inflation.
_AGE_SD = 0.5
_OWN_SD = 0.5
_COVARIATE_SD = 0.2
_TREND_SD = 0.04
# Rarer levels of a covariate count as average. A judgement that bounds the time of a fit.
_MOST_LEVELS = 20
# A covariate's extremes count as these quantiles, so that a few slips do not set its scale.
_COVARIATE_RANGE = (0.01, 0.99)
# Amounts are logged after adding this share of their median, and ages after adding a month.
_AMOUNT_OFFSET = 0.1
_AGE_OFFSET = 1 / 12


class Term(NamedTuple):
    values: np.ndarray
    prior_sd: float
    is_covariate: bool = False


@dataclass(frozen=True)
class Design:
    """The terms' values [state, term], with the intercept first."""

    values: np.ndarray
    # By term, whether it is one of a covariate.
    is_covariate: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Design":
        return Design(self.values[rows], self.is_covariate)

    def covariate_factors(self, coefficients: Sequence[float]) -> np.ndarray:
        """What each state's covariates multiply its prediction by."""
        return np.exp(self.values @ np.where(self.is_covariate, coefficients, 0))


@dataclass(frozen=True)
class Scale:
    """Takes a number into the range seen, and to a mean of 0 and a standard deviation of 1."""

    low: float
    high: float
    mean: float
    sd: float

    @classmethod
    def of(cls, values: np.ndarray, quantiles: tuple[float, float] = (0, 1)) -> "Scale":
        known = values[~np.isnan(values)]
        if not len(known):
            return cls(0, 0, 0, 1)
        low, high = np.quantile(known, quantiles).tolist()
        held = np.clip(known, low, high)
        return cls(low, high, float(held.mean()), float(held.std()) if high > low else 1.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A missing value counts as the mean."""
        return np.nan_to_num((np.clip(values, self.low, self.high) - self.mean) / self.sd)


def _logged(states: pd.DataFrame, name: str, offset: float) -> np.ndarray:
    return np.log(np.maximum(states[name].to_numpy(), 0) + offset)


@dataclass(frozen=True)
class Terms:
    """How states become the columns of a design."""

    ages: int
    # What is added to `claim_age`, and to each amount that varies, before its log is scaled.
    offsets: dict[str, float]
    scales: dict[str, Scale]
    levels: dict[str, list[str]]

    @classmethod
    def of(cls, states: pd.DataFrame, layout: Layout) -> "Terms":
        """From the open states that are fitted on."""
        offsets = {"claim_age": _AGE_OFFSET}
        for name in AMOUNTS:
            positive = states[name][states[name] > 0]
            if len(positive):
                offsets[name] = _AMOUNT_OFFSET * float(positive.median())
        scales = {name: Scale.of(_logged(states, name, one)) for name, one in offsets.items()}
        levels = {}
        for name in layout.covariates:
            if is_text(states[name]):
                counts = states[name].value_counts(sort=False).sort_values(kind="stable")
                levels[name] = counts[counts > 0].index[-_MOST_LEVELS:].tolist()
            else:
                scales[name] = Scale.of(states[name].to_numpy(float), _COVARIATE_RANGE)
        ages = int(layout.age(states["dev"].to_numpy()).max(initial=0)) + 1
        return cls(ages, offsets, scales, levels)

    def _terms(self, states: pd.DataFrame, layout: Layout) -> Iterator[Term]:
        yield Term(np.ones(len(states)), np.inf)
        age = layout.age(states["dev"].to_numpy())
        for reached in range(1, self.ages):
            yield Term(age >= reached, _AGE_SD)
        yield Term(states["trend"].to_numpy(), _TREND_SD)

        own = {
            name: self.scales[name](_logged(states, name, one))
            for name, one in self.offsets.items()
        }
        claim_age = own.pop("claim_age")
        yield Term(claim_age, _OWN_SD)
        for name, amount in own.items():
            yield Term(states[name].to_numpy() > 0, _OWN_SD)
            yield Term(amount, _OWN_SD)
            yield Term(np.maximum(amount, 0), _OWN_SD)
            yield Term(amount * claim_age, _COVARIATE_SD)

        for name in layout.covariates:
            if name in self.levels:
                for level in self.levels[name]:
                    yield Term(column(states, name).isin([level]), _COVARIATE_SD, is_covariate=True)
            else:
                scaled = self.scales[name](states[name].to_numpy(float))
                yield Term(scaled, _COVARIATE_SD, is_covariate=True)
                yield Term(np.maximum(scaled, 0), _COVARIATE_SD, is_covariate=True)

    def design(self, states: pd.DataFrame, layout: Layout) -> Design:
        terms = list(self._terms(states, layout))
        values = np.column_stack([term.values for term in terms])
        return Design(values, np.array([term.is_covariate for term in terms]))

    def precision(self, states: pd.DataFrame, layout: Layout) -> np.ndarray:
        """Of the coefficients' prior."""
        return np.diag([term.prior_sd**-2 for term in self._terms(states.iloc[:0], layout)])
