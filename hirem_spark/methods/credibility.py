"""How far thin data count: a few very old claims, or a small volume behind a large one."""

from dataclasses import replace

import numpy as np

from hirem_spark.development.run_off import RunOff, worked_out_once

# A volume is thin below this share of the one that it is to speak for. A judgement.
_THIN_SHARE = 0.1
# So many claims show a pattern of their own, however large the rest of the book. A judgement.
_ENOUGH_CLAIMS = 30


def credibility(volume: np.ndarray, speaks_for: np.ndarray) -> np.ndarray:
    """The weight of a ratio that is measured on `volume`, which is 1 unless that is thin.

    It falls with the square, so that a ratio loses its say faster than a smaller base inflates it.
    """
    standard = _THIN_SHARE * np.abs(speaks_for)
    share = np.divide(np.abs(volume), standard, out=np.ones(np.shape(volume)), where=standard > 0)
    return np.asarray(np.minimum(share, 1) ** 2)


def usual_size(amounts: np.ndarray) -> float:
    """The mean size of the amounts that are not zero."""
    return float(np.abs(amounts).sum() / max(np.count_nonzero(amounts), 1))


def _stray_origins(volumes: np.ndarray, usual: float, enough: float = np.inf) -> int:
    """How many origins come before the business starts in earnest.

    They are the first stretch, with its empty origins, that falls furthest short of a thin share
    of the `usual` volume. Together they are a thin share of the book, and less than `enough`.
    """
    is_little = np.cumsum(volumes) < min(_THIN_SHARE * volumes.sum(), enough)
    shortfall = np.cumsum(_THIN_SHARE * usual - volumes)[is_little]
    return int(np.argmax(np.append(0, shortfall)))


def reach_of_claims(claims: np.ndarray) -> int:
    """The last development period that more than stray claims have reached, from each origin's."""
    in_earnest = len(claims) - _stray_origins(claims, usual_size(claims), _ENOUGH_CLAIMS)
    # A book in its first period has no development but that of the few claims before it.
    return max(in_earnest, min(len(np.trim_zeros(claims, "f")), 2))


def _reach_of_amounts(amounts: np.ndarray) -> int:
    """A small amount may be many claims of a growing book, so only those before a gap are stray.

    One origin's amount can be mostly one claim, so the usual one is the median.
    """
    sizes = np.abs(np.nan_to_num(amounts))
    usual = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    empty = np.flatnonzero(sizes[: _stray_origins(sizes, usual)] == 0)
    return len(sizes) - int(np.max(empty + 1, initial=0))


@worked_out_once
def reach(run_off: RunOff) -> int:
    """The last development period that the methods learn from. The tail starts after it.

    A period that only stray old origins have reached does not count, unless its factor is chosen.
    """
    if run_off.reported is not None:
        in_earnest = reach_of_claims(run_off.latest(run_off.reported))
    else:
        amounts = run_off.paid if run_off.case_reserves is None else run_off.incurred
        in_earnest = _reach_of_amounts(run_off.latest(amounts))
    chosen = [dev + 1 for choices in run_off.choices.values() for dev in choices.given]
    return min(max([in_earnest, *chosen]), run_off.observed)


@worked_out_once
def within_reach(run_off: RunOff) -> RunOff:
    """The run-off without the development periods after its `reach`.

    A stray origin is past its end. It keeps its claims and case reserves as they stand today, and
    has no paid amount for a tail factor to act on.
    """
    last = reach(run_off)
    if last == run_off.observed:
        return run_off.as_far_as_observed()
    cut = run_off.through(last)
    is_stray = run_off.latest_column >= last

    def as_of_today(name: str) -> np.ndarray:
        cells = cut.triangle(name).copy()
        cells[is_stray, -1] = run_off.latest(run_off.triangle(name))[is_stray]
        return cells

    today = cut.each_triangle(as_of_today)
    return replace(today, paid=np.where(is_stray[:, None], 0, today.paid), kept=cut.steps)
