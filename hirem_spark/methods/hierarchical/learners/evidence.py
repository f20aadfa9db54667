"""Keeping a GLM's doubtful terms as far as the evidence for them goes (`params.doubtful`).

A doubtful term is either absent or present, at even odds. The likelihood is taken as normal around
a fit that has every term, so each answer's evidence and coefficients have a closed form. The term
then gets the one prior under which it has the answers' average degrees of freedom, and the spread
between the answers is added to the coefficients' covariance. Nothing switches at a threshold.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import brentq

from hirem_spark.config.formula import Factor, Term
from hirem_spark.methods.algebra import solve

# Each term is weighed in turn, given the others. Two that say the same settle within a few rounds.
_ROUNDS = 3
# An absent term keeps a prior so narrow that it has at most this many degrees of freedom.
_NO_FREEDOM = 1e-6
# Added to a prior that leaves a direction free, as a share of its largest precision.
_LEAST_PRECISION = 1e-8


@dataclass(frozen=True)
class _Answers:
    """What a term may be: its prior variance as a share of the usual one, with the odds of each."""

    shares: tuple[float, ...]
    chances: tuple[float, ...]


# A judgement: a term that is present has the usual prior sd, or a quarter of it.
_ORDINARY = _Answers(shares=(0, 1 / 16, 1), chances=(0.5, 0.25, 0.25))
# The prior of inflation is already as narrow as its rates are.
_INFLATION = _Answers(shares=(0, 1), chances=(0.5, 0.5))


@dataclass(frozen=True)
class Weight:
    """What the evidence makes of one doubtful term."""

    # The probability that it is present.
    chance: float
    # The prior variance that it is fitted with, as a share of the usual one.
    share: float


@dataclass(frozen=True)
class Weighing:
    """The result for a whole formula."""

    weights: dict[Term, Weight]
    # For every term but the intercept, the log of the Bayes factor against leaving it out.
    evidence: dict[Term, float]
    # [coefficient, answer]. Times its transpose, it is the covariance between the answers.
    doubt: np.ndarray
    # The dispersion by which the likelihood was divided.
    scale: float = 1.0


def _independent_directions(
    information: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the information in each direction, and the directions as columns."""
    proper = prior + _LEAST_PRECISION * prior.max() * np.eye(len(prior))
    if len(prior) == 1:
        return (information / proper)[0], proper**-0.5
    return linalg.eigh(information, proper, check_finite=False)


class _TermAlone:
    """One term's likelihood, with all other coefficients fitted to each of its values.

    It is held in the directions in which both it and the term's usual prior are independent, and in
    which that prior is standard normal.
    """

    def __init__(
        self, posterior: np.ndarray, score: np.ndarray, own: slice, prior: np.ndarray
    ) -> None:
        """`posterior` is the information plus the other terms' priors. `score` is that at zero."""
        is_other = np.ones(len(score), bool)
        is_other[own] = False
        others = np.flatnonzero(is_other)
        of_others = posterior.take(others, axis=0)
        absorbed = solve(of_others.take(others, axis=1), of_others[:, own])
        information = posterior[own, own] - of_others[:, own].T @ absorbed
        net_score = score[own] - score[others] @ absorbed

        strengths, directions = _independent_directions(information, prior)
        self._strengths = np.maximum(strengths, 0)
        self._scores = net_score @ directions
        # How every coefficient of the formula moves with each direction.
        self._moves = np.zeros((len(score), len(strengths)))
        self._moves[own] = directions
        self._moves[others] = -absorbed @ directions

    def _estimates(self, shares: np.ndarray) -> np.ndarray:
        """[share, direction]."""
        return self._scores * shares[:, None] / (1 + shares[:, None] * self._strengths)

    def coefficients(self, shares: np.ndarray) -> np.ndarray:
        """The change in all coefficients from leaving the term out [coefficient, share]."""
        return self._moves @ self._estimates(shares).T

    def evidence(self, shares: np.ndarray) -> np.ndarray:
        """For each share, the log of the Bayes factor against leaving the term out."""
        gain = self._estimates(shares) @ self._scores
        narrowing = np.log1p(shares[:, None] * self._strengths).sum(axis=1)
        return (gain - narrowing) / 2

    def freedom(self, share: float) -> float:
        """The effective degrees of freedom. A search calls this often, on a handful of numbers."""
        return sum(share * one / (1 + share * one) for one in self._strengths.tolist())

    def share_with(self, freedom: float) -> float:
        """The share of the prior variance that gives so many degrees of freedom."""
        least = _NO_FREEDOM / max(self._strengths.sum(), 1)
        if freedom >= self.freedom(1):
            return 1.0
        if freedom <= self.freedom(least):
            return least
        if len(self._strengths) == 1:
            return float(freedom / (1 - freedom) / self._strengths[0])

        def excess(log_share: float) -> float:
            return self.freedom(math.exp(log_share)) - freedom

        return float(np.exp(brentq(excess, np.log(least) - 1, 0)))


@dataclass(frozen=True)
class _Verdict:
    weight: Weight
    evidence: float
    doubt: np.ndarray


def _averaged(alone: _TermAlone, answers: _Answers) -> _Verdict:
    shares = np.array(answers.shares)
    log_odds = alone.evidence(shares) + np.log(answers.chances)
    chances = np.exp(log_odds - np.logaddexp.reduce(log_odds))
    freedom = chances @ [alone.freedom(share) for share in answers.shares]
    weight = Weight(chance=float(1 - chances[0]), share=alone.share_with(freedom))

    by_answer = alone.coefficients(shares)
    deviations = by_answer - (by_answer @ chances)[:, None]
    # The odds were even to begin with.
    for_presence = float(np.logaddexp.reduce(log_odds[1:]) - log_odds[0])
    return _Verdict(weight, for_presence, deviations * np.sqrt(chances))


def weigh(
    information: np.ndarray,
    score: np.ndarray,
    prior: np.ndarray,
    places: dict[Term, slice],
    doubtful: list[Term],
) -> Weighing:
    """Weigh the `doubtful` terms, under a likelihood with this information and this score at zero.

    `prior` is the precision matrix with every term present, and `places` has each term's
    coefficients.
    """
    current = prior.copy()

    def alone(term: Term) -> _TermAlone:
        own = places[term]
        without_own_prior = information + current
        without_own_prior[own, own] = information[own, own]
        return _TermAlone(without_own_prior, score, own, prior[own, own])

    # The last terms go first, so that an interaction yields to its main effects.
    in_turn = [term for term in reversed(places) if term in doubtful]
    verdicts = {}
    for term in in_turn * _ROUNDS:
        answers = _INFLATION if term == (Factor("trend"),) else _ORDINARY
        verdicts[term] = _averaged(alone(term), answers)
        own = places[term]
        current[own, own] = prior[own, own] / verdicts[term].weight.share

    evidence = {}
    for term in places:
        if term in verdicts:
            evidence[term] = verdicts[term].evidence
        elif term:
            evidence[term] = alone(term).evidence(np.ones(1)).item()
    no_doubt = np.zeros((len(score), 0))
    doubt = np.hstack([no_doubt, *(verdict.doubt for verdict in verdicts.values())])
    return Weighing({term: verdict.weight for term, verdict in verdicts.items()}, evidence, doubt)
