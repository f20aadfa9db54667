"""Algorithm 1 for claims that can move together.

Claims with the same covariates and status are exchangeable. A binomial draw splits them at each yes-or-no layer,
and one draw gives the sum of their payments, which has the distribution that drawing claim by claim would.
Splitting by the probabilities instead of by draws gives the exact expectation.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.fitting.cells import applies
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.frames import Column, group_codes
from hirem_spark.projection.outlook import Outlook, Tally

# States times steps whose means are held at once, and states times paths that are drawn at once.
_MEANS_HELD, _DRAWN_AT_ONCE = 100_000, 200_000
# Hits per state, below which it is cheaper to place the hits than to draw for every state.
_RARE = 0.05
_COUNT = "payments_to_date"
# Keys of a branch beside the layers' outcomes.
_OPEN_AFTER, _PAYS = "(open after)", "(pays)"


def _rare_hits(claims: np.ndarray, chance: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Binomial draws at a cost per hit, not per claim: a claim is hit if a Poisson process lands on it at least once."""
    paths, seats = claims.shape[1], int(sizes.max())
    state = np.repeat(np.arange(len(sizes)), rng.poisson(-np.log1p(-chance) * sizes * paths))
    path, seat = np.divmod(rng.integers(sizes[state] * paths), sizes[state])
    taken = seat < claims[state, path]
    hits = np.zeros_like(claims)
    np.add.at(hits.ravel(), np.unique(((state * paths + path) * seats + seat)[taken]) // seats, 1)
    return hits


class _Walk:
    """Moves counts [state, path] through the periods. States are sorted by `dev` and share their status."""

    def __init__(
        self, layers: Sequence[FittedLayer], states: dict[str, Column], sizes: np.ndarray, outlook: Outlook
    ) -> None:
        self.layers, self.states, self.sizes, self.outlook = layers, states, sizes, outlook
        # Without a generator, claims are split by their probabilities.
        self.rng: np.random.Generator | None = None
        self.closed_claims_move = any(layer.spec.rows != "open" for layer in layers)
        self.means: dict[tuple[Any, ...], np.ndarray] = {}

    def mean(self, layer: FittedLayer, step: int, branch: dict[str, Any], count: int) -> np.ndarray:
        known = {name: branch[name] for name in layer.inputs if name in branch}
        key = (layer.spec.name, step, *(np.asarray(value).tobytes() for value in known.values()))
        if key not in self.means:
            columns = self.outlook.covariates(self.states, step, count)
            # The branch counts payments since the evaluation date; the state has those before it.
            columns |= {name: columns.get(name, np.zeros(count)) + value for name, value in known.items()}
            self.means[key] = layer.mean(Rows(columns), count)
        return self.means[key]

    def total(self, layer: FittedLayer, claims: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The sum of the layer's outcome over the claims of each state and path."""
        if self.rng is None:
            return claims * mean[:, None]
        sizes = self.sizes[: len(claims)]
        if layer.spec.family == "binomial" and mean.max() < 0.9 and mean @ sizes < _RARE * len(sizes):
            return _rare_hits(claims, mean, sizes, self.rng)
        totals = np.zeros(claims.shape, claims.dtype if layer.spec.family == "binomial" else float)
        occupied = np.flatnonzero(claims != 0)
        means = mean[occupied // claims.shape[1]]
        totals.ravel()[occupied] = layer.family.draw_sum(claims.ravel()[occupied], means, layer.dispersion, self.rng)
        return totals

    def branches(
        self, position: int, step: int, branch: dict[str, Any], claims: np.ndarray, paid: np.ndarray
    ) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        """Take claims through the layers from `position` on, adding to `paid`. Yields where they end up."""
        if position == len(self.layers):
            yield branch, claims
            return
        layer, spec = self.layers[position], self.layers[position].spec
        outcomes: list[tuple[dict[str, Any], np.ndarray]] = [({spec.name: 0}, claims)]
        if applies(spec, branch).any():
            mean = self.mean(layer, step, branch, len(claims))
            if spec.family == "binomial":
                yes = self.total(layer, claims, mean)
                status = {_OPEN_AFTER: spec.role == "reopens"} if spec.role in ("closes", "reopens") else {}
                outcomes = [({spec.name: 1} | status, yes), ({spec.name: 0}, claims - yes)]
            else:
                if spec.sign:
                    paid += spec.sign * self.total(layer, claims, mean)
                outcomes = [({spec.name: mean} | ({_PAYS: mean > 0} if spec.sign > 0 else {}), claims)]
        for outcome, share in outcomes:
            if share.any():
                yield from self.branches(position + 1, step, branch | outcome, share, paid)

    def run(self, start: np.ndarray, is_open: bool) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each step, the quantities per state and path."""
        nodes = {(is_open, 0): start}
        for step in range(self.outlook.steps):
            count = self.outlook.developing(self.states["dev"], step)
            if not count or not nodes:
                return
            shape = (count, start.shape[1])
            found = {name: np.zeros(shape, start.dtype) for name in ("payments", "open_claims", "left_open")}
            found["rbns"] = np.zeros(shape)
            following: dict[tuple[bool, int], np.ndarray] = {}
            for (was_open, payments), claims in nodes.items():
                if was_open and step:
                    found["open_claims"] += claims[:count]
                first = {"open": was_open, _OPEN_AFTER: was_open, _COUNT: payments}
                for branch, share in self.branches(0, step, first, claims[:count], found["rbns"]):
                    ends = [(0, share)]
                    if _PAYS in branch:
                        paying = share if branch[_PAYS].all() else share * branch[_PAYS][:, None]
                        found["payments"] += paying
                        ends = [(1, paying), (0, share - paying)] if _COUNT in self.states else ends
                    for added, moved in ends if branch[_OPEN_AFTER] or self.closed_claims_move else ():
                        node = (branch[_OPEN_AFTER], payments + added)
                        following[node] = following[node] + moved if node in following else moved
            nodes = following
            last = self.outlook.developing(self.states["dev"], step + 1)
            found["left_open"] = np.array(sum(claims[last:].sum() for (still, _), claims in nodes.items() if still))
            yield step, found


def _states(layers: Sequence[FittedLayer], claims: Mapping[str, Column]) -> tuple[np.ndarray, np.ndarray]:
    """Each claim's state, and one claim of each state. States are numbered in order of `dev`."""
    keys = [claims["dev"], claims["open"]]
    for layer in (layer for layer in layers if layer.learner):
        keys += layer.prepared(claims).values()
        keys += [claims[name] for name in (layer.spec.exposure, layer.spec.offset) if name in claims]
        # These move on from their exact value, not from their bin.
        keys += [claims[name] for name in ("claim_age", _COUNT) if name in layer.inputs]
    return group_codes(keys, len(claims["dev"]))


def project_states(
    layers: Sequence[FittedLayer],
    claims: Mapping[str, Column],
    outlook: Outlook,
    paths: int,
    rng: np.random.Generator,
) -> tuple[Tally, Tally]:
    """The exact expectation, as a single path, and the paths. Both use the same predictions."""
    expected, drawn = (Tally(outlook, len(claims["dev"]), count) for count in (1, paths))
    state, member = _states(layers, claims)
    sizes, reserves = np.bincount(state, minlength=len(member)), np.zeros(len(member))
    developing = claims["dev"][member] <= outlook.max_development
    at_once = max(_MEANS_HELD // max(outlook.steps, 1), 1)
    for is_open in (True, False) if any(layer.spec.rows != "open" for layer in layers) else (True,):
        moving = np.flatnonzero(developing & (claims["open"][member] == is_open))
        for block in (moving[first : first + at_once] for first in range(0, len(moving), at_once)):
            states = {name: values[member[block]] for name, values in claims.items() if name != "open"}
            walk = _Walk(layers, states, sizes[block], outlook)
            reserves[block] = _add_block(expected, walk, is_open)
            walk.rng = rng
            _add_block(drawn, walk, is_open)
    expected.by_claim = (reserves / sizes)[state]
    return expected, drawn


def _add_block(tally: Tally, walk: _Walk, is_open: bool) -> np.ndarray:
    sizes = walk.sizes
    reserves, rep_period = np.zeros(len(sizes)), walk.states["rep_period"]
    starts = np.flatnonzero(np.diff(rep_period, prepend=-1))
    at_once = max(_DRAWN_AT_ONCE // len(sizes), 1)
    for first in range(0, tally.paths, at_once):
        paths = min(at_once, tally.paths - first)
        start = np.repeat(sizes[:, None], paths, axis=1).astype(float if walk.rng is None else np.int32)
        for step, found in walk.run(start, is_open):
            tally.left_open += float(found.pop("left_open"))
            if walk.rng is None:
                reserves[: len(found["rbns"])] += found["rbns"][:, 0]
            for quantity, values in found.items():
                origins = starts[starts < len(values)]
                sums = np.zeros((tally.outlook.calendar.periods, paths))
                sums[rep_period[origins] - 1] = np.add.reduceat(values, origins)
                tally.add(quantity, step, sums, slice(first, first + paths))
    return reserves
