"""Bornhuetter-Ferguson and Cape Cod: the chain ladder's pattern, on an ultimate from exposure."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from hirem_spark.config.models import ModelSpec
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff, worked_out_once
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.credibility import credibility
from hirem_spark.methods.interface import Need
from hirem_spark.methods.lower_triangle import Development
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.methods.triangle.incurred import incurred_ending, paid_out
from hirem_spark.methods.triangle.links import Links, ratio
from hirem_spark.methods.triangle.ratios import Ratios, share_fitted, ultimate_claims
from hirem_spark.methods.triangle.standard import AtTheEnd, StandardMethod, beyond_triangle

# Without an expected loss ratio, an origin's prior comes from so many years before it. A judgement.
_PRIOR_YEARS = 3
# Paid amounts over this many times the premium, or under this share of it, suggest another unit or
# another book. Judgements.
_MOST_PAID = 5
_LEAST_PAID = 0.005
# A usual origin that shows less or more than these multiples of what its loss ratio expects has its
# premium in another unit. Judgements: far beyond luck, and well short of a thousand.
_LEAST_OF_EXPECTED = 1 / 200
_MOST_OF_EXPECTED = 30


def exposure_of(run_off: RunOff) -> np.ndarray:
    """Each origin's premium or, failing that, its ultimate number of claims."""
    if run_off.premium is not None:
        return run_off.premium
    return ultimate_claims(run_off)


def _doubts_about_premium(run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
    assert run_off.premium is not None
    paid = run_off.latest(run_off.paid)
    without = np.flatnonzero((run_off.premium <= 0) & (paid > 0)) + 1
    if len(without):
        origins = ", ".join(map(calendar.name, without.tolist()))
        said = (
            f"Origins with payments but no premium above 0 follow the chain ladder: {origins}. "
            "Check their premium."
        )
        yield Note(said, "warning", code="origin_without_premium")
    premium = run_off.premium.sum()
    if paid.sum() > 0 and premium > 0 and not _LEAST_PAID < paid.sum() / premium < _MOST_PAID:
        yield Note(
            f"{paid.sum():,.0f} has been paid on a premium of {premium:,.0f}. Check that both are "
            "in one unit, and of one book.",
            "warning",
            code="premium_out_of_scale",
        )


@worked_out_once
def pattern_of(run_off: RunOff, measure: str) -> np.ndarray:
    """The share of the last column that each column holds, by the chain ladder.

    It is built from the end, so that a first column of zeros has a share of 0.
    """
    backwards = Links.of(run_off, measure).backwards
    shares = np.cumprod(np.maximum(backwards, 0)[::-1])[::-1]
    return np.append(shares, 1.0)


def _level_variance(latest: np.ndarray, expected: np.ndarray) -> float:
    """How far origins have been from their priors so far, as a squared relative error."""
    has_prior = expected > 0
    if not has_prior.any():
        return 0.0
    errors = latest[has_prior] / expected[has_prior] - 1
    return float(np.average(errors**2, weights=expected[has_prior]))


class FromExposure(StandardMethod):
    """What is still to come does not depend on the origin's own amounts, but on its exposure."""

    needs = frozenset({Need.TRIANGLES, Need.EXPOSURE})
    own_keys = frozenset({"basis"})

    @abstractmethod
    def rates(self, run_off: RunOff, latest: np.ndarray, used_up: np.ndarray) -> np.ndarray:
        """Each origin's expected ultimate per unit of exposure.

        `used_up` is the exposure times the share of the ultimate that `latest` should be.
        """

    @classmethod
    def from_spec(cls, spec: ModelSpec) -> Self:
        method = super().from_spec(spec)
        method.basis = spec.basis or "paid"
        return method

    @property
    def requires(self) -> frozenset[Need]:
        return self.needs | {Need.CASE_RESERVES} if self.basis == "incurred" else self.needs

    @property
    def developed_measure(self) -> str:
        return self.basis

    def priors(self, run_off: RunOff) -> np.ndarray:
        """Each origin's expected amount at the last development period.

        An origin without exposure takes the chain ladder's amount, and is left out of the rates.
        """
        measure = self.basis
        pattern = pattern_of(run_off, measure)
        exposure = np.maximum(exposure_of(run_off), 0)
        emerged = latest = run_off.latest(run_off.triangle(measure))
        used = developed = pattern[run_off.latest_column]
        if run_off.kept:
            increments = run_off.steps.increments(measure)
            emerged = np.nansum(increments, axis=1)
            shares = np.diff(pattern, prepend=0) * share_fitted(run_off)
            used = np.nansum(shares + 0 * increments, axis=1)
        rates = self.rates(run_off, emerged * (exposure > 0), exposure * used)
        return np.where(exposure > 0, exposure * rates, ratio(latest, developed, otherwise=0.0))

    def _increases(self, run_off: RunOff, measure: str, luck: Luck) -> Iterator[np.ndarray]:
        pattern = pattern_of(run_off, measure)
        latest = run_off.latest(run_off.triangle(measure))
        developed = pattern[run_off.latest_column]
        prior = self.priors(run_off)

        # The noise is that of the increments around their priors, as in Mack (2008).
        increments = run_off.steps.increments(measure)[:, 1:]
        shares = Ratios.fit(np.broadcast_to(prior[:, None], increments.shape), increments)
        shares = replace(shares, values=np.diff(pattern))
        priors = prior * luck.levels(_level_variance(latest, prior * developed), run_off.origins)
        for column in range(1, run_off.width):
            yield shares.outcome(column, priors[:, run_off.to_come(column)], luck)

    def future_payments(self, run_off: RunOff, luck: Luck) -> Development:
        if self.basis == "incurred":
            return paid_out(run_off, self._increases, luck)
        return self._increases(run_off, "paid", luck)

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        yield from super().remarks(run_off, calendar)
        if run_off.premium is None:
            said = "There is no premium, so the claim counts are the exposure."
            yield Note(said, code="claims_as_exposure")
        else:
            yield from _doubts_about_premium(run_off, calendar)

    def ending(self, run_off: RunOff) -> AtTheEnd:
        """A tail factor acts on the priors."""
        unpaid = None
        if self.basis == "incurred":
            unpaid = incurred_ending(run_off, self._increases).unpaid
        return AtTheEnd(self.priors(run_off), unpaid)


def _overall_rate(latest: np.ndarray, used_up: np.ndarray) -> float:
    return float(latest.sum() / used_up.sum()) if used_up.sum() > 0 else 0.0


class CapeCod(FromExposure):
    """One rate for all origins: what has emerged, over the exposure that is used up."""

    def rates(self, run_off: RunOff, latest: np.ndarray, used_up: np.ndarray) -> np.ndarray:
        return np.full(run_off.origins, _overall_rate(latest, used_up))

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        yield from super().remarks(run_off, calendar)
        given = run_off.expected_loss_ratios
        if given is not None and not np.isnan(given).all():
            said = "Cape Cod estimates its own loss ratio, and does not use expected_loss_ratio."
            yield Note(said, "finding", code="loss_ratio_unused")


class BornhuetterFerguson(FromExposure):
    """The expected loss ratio where one is given, and else the rate of the years before."""

    reads_loss_ratios = True

    def rates(self, run_off: RunOff, latest: np.ndarray, used_up: np.ndarray) -> np.ndarray:
        periods_later = np.subtract.outer(np.arange(run_off.origins), np.arange(run_off.origins))
        window = _PRIOR_YEARS * run_off.periods_per_year
        is_just_before = (periods_later >= 1) & (periods_later <= window)
        overall = _overall_rate(latest, used_up)
        volumes = is_just_before @ used_up
        # Lean on the overall rate where the years before have little exposure.
        weights = credibility(volumes, exposure_of(run_off))
        recent = ratio(is_just_before @ latest, volumes, otherwise=overall)
        rates = weights * recent + (1 - weights) * overall
        given = run_off.expected_loss_ratios
        return rates if given is None else np.where(np.isnan(given), rates, given)

    def refuse_doubtful_input(self, book: Book) -> None:
        if book.premium is not None and book.premium["expected_loss_ratio"].notna().any():
            for segment, run_off in book.run_offs.items():
                self._refuse_another_unit(segment, run_off)

    def _refuse_another_unit(self, segment: str, run_off: RunOff) -> None:
        """The unit of the premium cancels out, except under a given loss ratio."""
        if run_off.premium is None or run_off.expected_loss_ratios is None:
            return
        latest = run_off.latest(run_off.triangle(self.basis))
        developed = pattern_of(run_off, self.basis)[run_off.latest_column]
        expected = np.nan_to_num(run_off.premium * run_off.expected_loss_ratios * developed)
        is_known = (latest > 0) & (expected > 0)
        if not is_known.any():
            return
        multiple = np.median(latest[is_known] / expected[is_known])
        if not _LEAST_OF_EXPECTED < multiple < _MOST_OF_EXPECTED:
            of_segment = "" if segment == "all" else f" in {segment}"
            raise InputError(
                f"{latest[is_known].sum():,.0f} is {self.basis}{of_segment}, where the premium and "
                f"expected_loss_ratio expect {expected[is_known].sum():,.0f} by now. Give the "
                "premium in the unit of the claims, or leave out expected_loss_ratio."
            )

    def prepared(self, run_off: RunOff, tail: Tail) -> RunOff:
        """Take the tail out of the given loss ratios, since priors end at the last age."""
        given = run_off.expected_loss_ratios
        if given is None or np.isnan(given).all():
            return run_off
        if tail.measure_of_factors(self.basis) == self.basis:
            tail_factor = 1 + tail.factors(self.basis).shares.sum()
            return replace(run_off, expected_loss_ratios=given / tail_factor)

        # The tail is an amount for each accident year, which its origins share by their premium.
        assert run_off.premium is not None
        shares = tail.segment.year_shares
        beyond = ratio(beyond_triangle(tail, self.basis), run_off.premium @ shares, otherwise=0.0)
        return replace(run_off, expected_loss_ratios=np.maximum(given - shares @ beyond, 0))

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        yield from super().remarks(run_off, calendar)
        given = run_off.expected_loss_ratios
        if given is None or np.isnan(given[exposure_of(run_off) != 0]).any():
            yield Note(
                "Where no expected_loss_ratio is given, an origin's prior is the experience of the "
                f"{_PRIOR_YEARS} years before it.",
                "finding",
                code="prior_from_experience",
            )
