"""What the holdouts say: the members' weights, and how far the blend errs beyond its noise."""

from collections.abc import Mapping, Sequence

import numpy as np

from hirem_spark.development.book import Book
from hirem_spark.methods.blend.holdouts import Holdout
from hirem_spark.methods.interface import Need, ReservingMethod

# The members' weights before their past is seen. They are judgements, guided by the panel.
_OF_LAYERS = 3.0
_OF_CLAIM_STATES = 2.0
_OF_CASE_RESERVES = 1.0
_OF_PAID_TRIANGLES = 0.25
# The most that past errors add to the standard deviation, as a share of the reserve. A judgement,
# for a past in which almost nothing was expected.
_MOST_UNEXPLAINED = 1.0


def _squared_errors(members: Sequence[str], holdout: Holdout) -> np.ndarray:
    """In units of the noise. A member that could not be tested counts as the others' mean."""
    squares = {}
    for name, prediction in holdout.predictions.items():
        squares[name] = ((prediction.mean - holdout.actual) / holdout.noise) ** 2
    untested = np.mean(list(squares.values()))
    return np.array([squares.get(name, untested) for name in members])


def prior_weight(member: ReservingMethod, book: Book, segment: str) -> float:
    """Weigh a member before its past is seen, by how much it knows of each claim."""
    if not member.suits(book, segment):
        return 0.0
    if member.follows_claims:
        return _OF_LAYERS if member.projects_tail else _OF_CLAIM_STATES
    return _OF_CASE_RESERVES if Need.CASE_RESERVES in member.requires else _OF_PAID_TRIANGLES


def weights_from(priors: Mapping[str, float], holdouts: Sequence[Holdout]) -> dict[str, float]:
    """Multiply each member's prior weight by the normal likelihood of its errors."""
    usable = [holdout for holdout in holdouts if holdout.noise > 0]
    members = [name for name, prior in priors.items() if prior]
    if not usable or not members:
        return normalised(priors)
    # The holdouts share their last year, so together they count as one observation.
    squares = np.mean([_squared_errors(members, holdout) for holdout in usable], axis=0)
    # If even the best member errs by more than the noise, the noise is that much larger.
    dispersion = max(squares.min(), 1)
    likelihoods = dict(
        zip(members, np.exp(-(squares - squares.min()) / dispersion / 2), strict=True)
    )
    return normalised(
        {name: float(prior * likelihoods.get(name, 0)) for name, prior in priors.items()}
    )


def unexplained_error(weights: Mapping[str, float], holdouts: Sequence[Holdout]) -> float:
    """The part of the blend's past errors that noise does not explain, as a share of its size."""
    excess = 0.0
    size = 0.0
    for holdout in holdouts:
        tested = {name: one for name, one in weights.items() if name in holdout.predictions}
        if not any(tested.values()):
            continue
        shares = normalised(tested)
        predicted = sum(share * holdout.predictions[name].mean for name, share in shares.items())
        excess += (predicted - holdout.actual) ** 2 - holdout.noise**2
        size += predicted**2
    if excess <= 0 or size == 0:
        return 0.0
    return min(float(np.sqrt(excess / size)), _MOST_UNEXPLAINED)


def normalised(weights: Mapping[str, float]) -> dict[str, float]:
    """Scaled to add up to 1. They are equal if all are 0."""
    total = sum(weights.values())
    return {name: one / total if total else 1 / len(weights) for name, one in weights.items()}
