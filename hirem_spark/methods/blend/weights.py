"""What the holdouts say: the members' weights, and how far the blend errs beyond its noise."""

from collections.abc import Mapping, Sequence

import numpy as np

from hirem_spark.methods.blend.holdouts import Holdout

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


def weights_from(members: Sequence[str], holdouts: Sequence[Holdout]) -> dict[str, float]:
    """In proportion to the normal likelihood of each member's errors. They add up to 1."""
    usable = [one for one in holdouts if one.noise > 0]
    if not usable:
        return normalised(dict.fromkeys(members, 1.0))
    # The holdouts share their last year, so together they count as one observation.
    squares = np.mean([_squared_errors(members, one) for one in usable], axis=0)
    # If even the best member errs by more than the noise, the noise is that much larger.
    dispersion = max(squares.min(), 1)
    likelihoods = np.exp(-(squares - squares.min()) / dispersion / 2)
    return normalised(dict(zip(members, likelihoods.tolist(), strict=True)))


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
