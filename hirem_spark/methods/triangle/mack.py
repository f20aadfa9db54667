"""The chain ladder on one triangle, with the standard error of Mack (1993)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from hirem_spark.estimates import ByFormula
from hirem_spark.flows import Formula
from hirem_spark.methods.triangle.links import Links, ratio


def extrapolate_sigma(sigma2: np.ndarray) -> np.ndarray:
    """Mack's rule, for the columns in which fewer than two link ratios leave no estimate.

    They stay NaN if no column before them has one.
    """
    sigma2 = sigma2.copy()
    for column in np.flatnonzero(np.isnan(sigma2)):
        before = sigma2[max(column - 2, 0) : column]
        if len(before) == 2 and before[0] > 0:
            sigma2[column] = min(before[1] ** 2 / before[0], *before)
        elif len(before):
            sigma2[column] = np.fmin.reduce(before)
    return sigma2


def observed_sigma2(
    before: np.ndarray, after: np.ndarray, factors: np.ndarray, power: int
) -> np.ndarray:
    """Each step's variance per unit of the amount to the power. NaN for under two link ratios."""
    squares = ratio((after - factors * before) ** 2, np.abs(before) ** power, otherwise=0.0)
    link_ratios = (before != 0).sum(axis=0)
    freedom = np.maximum(link_ratios - 1, 0)
    return ratio(squares.sum(axis=0), freedom, otherwise=np.nan)


@dataclass(frozen=True)
class ChainLadder:
    """A triangle [origin, dev] of cumulative amounts, or of open claims, completed."""

    observed: np.ndarray
    completed: np.ndarray
    # From each column to the next: the development factor, Mack's sigma squared, and the volume.
    factors: np.ndarray
    sigma2: np.ndarray
    volumes: np.ndarray
    # Marks the factors that are set, and so are not estimated again.
    is_given: np.ndarray
    # As in `Links`: 1 for volume-weighted averages, and 2 for simple ones (Mack, 1999).
    power: int

    @classmethod
    def fit(cls, triangle: np.ndarray, links: Links | None = None) -> Self:
        """The triangle has NaN where it is not observed."""
        observed = ~np.isnan(triangle)
        links = links or Links.plain(triangle)
        before = np.nan_to_num(links.before)
        after = np.nan_to_num(links.after)
        volumes = links.volumes
        factors = links.factors
        sigma2 = links.credibility * observed_sigma2(before, after, factors, links.power)
        sigma2 = np.where(volumes == 0, 0, extrapolate_sigma(sigma2))

        # A hole before an origin's latest value is not to be projected.
        observed = np.logical_or.accumulate(observed[:, ::-1], axis=1)[:, ::-1]
        completed = np.nan_to_num(triangle)
        for column, factor in enumerate(factors):
            to_project = ~observed[:, column + 1]
            completed[to_project, column + 1] = completed[to_project, column] * factor
        return cls(observed, completed, factors, sigma2, volumes, links.is_given, links.power)

    def errors(self, of_increments: bool) -> Formula:
        """Mack's model for the completed cells, or for what each adds, row by row.

        Each step that an origin has yet to make has a shock of its own, and each factor has one
        that all origins share. Both carry on through the later factors.
        """
        origins, width = self.completed.shape
        process = [sparse.csr_matrix((origins * width, 1))]
        parameter = list(process)
        for step, (sigma2, volume) in enumerate(zip(self.sigma2, self.volumes, strict=True)):
            start = np.where(self.observed[:, step + 1], 0, self.completed[:, step])
            rows = np.flatnonzero(start)
            if not volume or sigma2 == 0 or not len(rows):
                continue
            response = np.cumprod(np.append(1, self.factors[step + 1 :]))
            if of_increments:
                response = np.diff(response, prepend=0)
            cells = np.add.outer(rows * width, np.arange(step + 1, width)).ravel()
            own = np.outer(np.sqrt(sigma2 * np.abs(start[rows]) ** self.power), response).ravel()
            shock = np.repeat(np.arange(len(rows)), len(response))
            process.append(sparse.coo_matrix((own, (cells, shock)), (origins * width, len(rows))))
            shared = np.outer(np.sqrt(sigma2 / volume) * start[rows], response).ravel()
            parameter.append(sparse.coo_matrix((shared, (cells, 0 * cells)), (origins * width, 1)))
        no_level = np.zeros(origins * width)
        return Formula(sparse.hstack(process, "csr"), sparse.hstack(parameter, "csr"), no_level)

    def result_after(self, periods: int) -> ByFormula:
        """The change in the ultimate once so many more diagonals are known.

        For one it is the formula of Merz and Wuethrich (2008), in its linear form. Each new link
        ratio moves its own origin and, through the factor, those that have yet to make that step.
        """
        if not self.volumes.any():
            return ByFormula.without_range(np.zeros(1))
        process = 0.0
        parameter = 0.0
        steps_to_go = np.cumsum(~self.observed[:, 1:], axis=1)
        for step, volume in enumerate(self.volumes):
            start = self.completed[:, step]
            new = start[(steps_to_go[:, step] >= 1) & (steps_to_go[:, step] <= periods)]
            if not volume or not new.any():
                continue
            waiting = 0.0 if self.is_given[step] else start[steps_to_go[:, step] > periods].sum()
            new = new[new != 0]
            weights = np.abs(new) ** (2 - self.power)
            through_factor = waiting * weights / np.abs(new) / (volume + weights.sum())
            sensitivity = np.prod(self.factors[step + 1 :]) * (1 + through_factor)
            process += self.sigma2[step] * sensitivity**2 @ np.abs(new) ** self.power
            parameter += self.sigma2[step] * (sensitivity @ new) ** 2 / volume
        return ByFormula(np.zeros(1), np.array([process]), np.array([parameter]), np.zeros((1, 1)))
