"""Drawing a layer's outcomes in the kernel, from the distributions that `families` draws from.

Each function works on the first `count` places of the arrays of `AtRisk`, and may fill more.
"""

import numpy as np

from hirem_spark.methods.hierarchical.layers.families.amounts import LEAST_GAMMA_DRAW
from hirem_spark.methods.hierarchical.layers.families.binomial import (
    HIGHEST_CLOGLOG,
    HIGHEST_CORRECTED_HAZARD,
)
from hirem_spark.methods.hierarchical.simulation.compiled.arrays import LANES, AtRisk
from hirem_spark.methods.hierarchical.simulation.compiled.functions import (
    HALF,
    ONE,
    TWO,
    ZERO,
    clip,
    compiled,
    exp,
    log,
    normal,
)

_HIGHEST_CLOGLOG = np.float32(HIGHEST_CLOGLOG)
_HIGHEST_CORRECTED_HAZARD = np.float32(HIGHEST_CORRECTED_HAZARD)
_LEAST_GAMMA_DRAW = np.float32(LEAST_GAMMA_DRAW)
# Keeps a log finite in single precision.
_TINY = np.float32(1e-7)
_HUGE = np.float32(1e30)
# A uniform number in single precision takes this many bits.
_BITS = 23
_STEP = np.float32(2.0**-_BITS)
# The constants of SplitMix64, by Steele, Lea and Flood, as Java's SplittableRandom has them.
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_SHIFTS = (np.uint64(30), np.uint64(27), np.uint64(31))
# A double from numpy has this many random bits.
_SEEDS = 2.0**53
# Of Marsaglia and Tsang's method.
_THIRD = np.float32(1 / 3)
_NINE = np.float32(9)
# Above this shape, their test would lose its digits in single precision.
_LARGEST_SHAPE = np.float32(1000)


@compiled
def _in_whole_lanes(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@compiled
def _fill_uniform(values: np.ndarray, count: int, rng: np.random.Generator) -> None:
    """With numbers between 0 and 1, and never either. `count` is even.

    numpy gives the seed of a SplitMix64, which is four times as fast as asking it for each number.
    """
    state = np.uint64(rng.random() * _SEEDS)
    words = values.view(np.uint64)
    for word in range(count // 2):
        state += _GOLDEN_GAMMA
        bits = (state ^ (state >> _SHIFTS[0])) * _MULTIPLIERS[0]
        bits = (bits ^ (bits >> _SHIFTS[1])) * _MULTIPLIERS[1]
        words[word] = bits ^ (bits >> _SHIFTS[2])
    for at in range(count):
        kept = np.int32(np.float32(values[at]).view(np.int32) & (2**_BITS - 1))
        values[at] = (np.float32(kept) + HALF) * _STEP


@compiled
def draw_logit(
    at_risk: AtRisk, count: int, factor: np.float32, variance: np.float32, rng: np.random.Generator
) -> None:
    """Yes or no, with the chance of `Binomial.shifted`."""
    _, _, eta, shift, _, uniforms, outcome = at_risk
    count = _in_whole_lanes(count)
    uniform = uniforms[0]
    _fill_uniform(uniform, count, rng)
    for at in range(count):
        fitted = clip(factor / (ONE + exp(-eta[at])), ZERO, ONE)
        scaled = fitted * exp(shift[at] - variance * (HALF - fitted))
        outcome[at] = ONE if uniform[at] * (ONE - fitted + scaled) < scaled else ZERO


@compiled
def draw_cloglog(
    at_risk: AtRisk, count: int, factor: np.float32, variance: np.float32, rng: np.random.Generator
) -> None:
    """The same under the other link, where the path's error multiplies the hazard."""
    _, _, eta, shift, work, uniforms, outcome = at_risk
    count = _in_whole_lanes(count)
    uniform = uniforms[0]
    _fill_uniform(uniform, count, rng)
    # Each loop is kept short, so that its values stay in the processor's registers.
    hazard = work[0]
    for at in range(count):
        hazard[at] = exp(clip(eta[at], -_HUGE, _HIGHEST_CLOGLOG))
    if factor != ONE:
        for at in range(count):
            hazard[at] = clip(ONE - factor * (ONE - exp(-hazard[at])), _TINY, ONE)
        for at in range(count):
            hazard[at] = -log(hazard[at])
    for at in range(count):
        bend = ONE - clip(hazard[at], ZERO, _HIGHEST_CORRECTED_HAZARD)
        hazard[at] *= exp(shift[at] - HALF * variance * bend)
    for at in range(count):
        outcome[at] = ONE if uniform[at] > exp(-hazard[at]) else ZERO


@compiled
def draw_log_normal(
    at_risk: AtRisk, count: int, log_variance: np.float32, rng: np.random.Generator
) -> None:
    """An amount whose mean has the log `eta + shift`."""
    _, _, eta, shift, _, uniforms, outcome = at_risk
    count = _in_whole_lanes(count)
    radial, angular = uniforms[0], uniforms[1]
    _fill_uniform(radial, count, rng)
    _fill_uniform(angular, count, rng)
    sd = np.sqrt(log_variance)
    for at in range(count):
        noise = sd * normal(radial[at], angular[at]) - HALF * log_variance
        outcome[at] = exp(eta[at] + shift[at] + noise)


@compiled
def draw_gamma(
    at_risk: AtRisk, count: int, dispersion: np.float32, power: np.float32, rng: np.random.Generator
) -> None:
    """An amount whose mean has the log `eta + shift`.

    As in `Gamma.draw`, it is drawn one shape higher and scaled down by a power of a
    uniform.
    """
    _, _, eta, shift, work, uniforms, outcome = at_risk
    wanted = count
    count = _in_whole_lanes(wanted)
    shape, log_scale = work[0], work[1]
    log_dispersion = log(dispersion)
    for at in range(count):
        log_mean = eta[at] + shift[at]
        log_scale[at] = log_dispersion + (power - ONE) * log_mean
        shape[at] = exp((TWO - power) * log_mean - log_dispersion)

    _standard_gamma_one_higher(shape, uniforms, outcome, wanted, rng)
    uniform = uniforms[0]
    _fill_uniform(uniform, count, rng)
    for at in range(count):
        log_scale[at] += log(uniform[at]) / shape[at]
    for at in range(count):
        outcome[at] = clip(outcome[at] * exp(log_scale[at]), _LEAST_GAMMA_DRAW, _HUGE)


@compiled
def _standard_gamma_one_higher(
    shape: np.ndarray,
    uniforms: np.ndarray,
    drawn: np.ndarray,
    wanted: int,
    rng: np.random.Generator,
) -> None:
    """One try for all by the method of Marsaglia and Tsang. numpy draws the few that it rejects."""
    count = _in_whole_lanes(wanted)
    z, uniform = uniforms[0], uniforms[1]
    _fill_uniform(z, count, rng)
    _fill_uniform(uniform, count, rng)
    for at in range(count):
        z[at] = normal(z[at], uniform[at])

    _fill_uniform(uniform, count, rng)
    for at in range(count):
        uniform[at] = log(uniform[at])
    for at in range(count):
        d = shape[at] + ONE - _THIRD
        root = ONE + z[at] / np.sqrt(_NINE * d)
        v = clip(root * root * root, _TINY, _HUGE)
        accepted = (root > ZERO) & (uniform[at] < HALF * z[at] * z[at] + d * (ONE - v + log(v)))
        drawn[at] = d * v if accepted & (d < _LARGEST_SHAPE) else ZERO
    for at in range(wanted):
        if drawn[at] == ZERO:
            drawn[at] = rng.standard_gamma(shape[at] + 1.0)
