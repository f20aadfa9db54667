"""Claims on their paths, in blocks of bounded size, and what they carry from period to period."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hirem_spark.development.history import CASE_RESERVE, History
from hirem_spark.development.unreported.stand_ins import EXPECTED
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.simulation.period import Period
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation

# Claims times paths in one block. A judgement: it bounds a task's memory, with arrays that are
# still long enough to hide Python's overhead.
BLOCK = 300_000
# Just under 32 MiB, the most that glibc raises its threshold for mapping memory to.
_KEPT_BYTES = 31 * 2**20


class ClaimBlock:
    """Some claims, with a row for each on each path. Those with the most steps to go come first."""

    def __init__(
        self,
        simulation: Simulation,
        histories: Sequence[History],
        states: Mapping[str, Column],
        members: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        self._simulation = simulation
        self._histories = histories
        # Per claim: its place among the states, its steps to go, and what all its paths share.
        self._members = members
        self._steps = steps
        self._fixed = {name: values[members] for name, values in states.items()}

        # Per row. A stand-in for unreported claims has as many rows on a path as arrive on it.
        copies: np.ndarray | int = 1
        if EXPECTED in self._fixed:
            copies = simulation.arrivals(self._fixed[EXPECTED]).ravel()
        claim, path = np.indices((len(members), simulation.paths))
        self._claim = np.repeat(claim.ravel(), copies)
        self._path = np.repeat(path.ravel(), copies)

        self._carried: dict[str, Column] = {}
        for history in histories:
            self._carried[history.name] = self._spread(history.name).astype(float)
        self._carried["open"] = self._spread("open") == 1

    def _spread(self, name: str) -> Column:
        """Take a column away from the claims and give it to the rows, as the paths will differ."""
        return self._fixed.pop(name)[self._claim]

    def future_periods(self) -> Iterator[Period]:
        """Each period in turn. The caller draws its layers before asking for the next."""
        outlook = self._simulation.outlook
        for step in range(self._steps.max(initial=0)):
            developing = int((self._steps > step).sum())
            self._drop_finished_rows(step, developing)
            if not len(self._claim):
                return
            covariates = outlook.covariates(self._fixed, step, developing)
            period = Period(
                outlook, step, self._members, self._claim, self._path, covariates, self._carried
            )
            yield period
            self._carried = self._carried_from(period)

    def _drop_finished_rows(self, step: int, developing: int) -> None:
        """Keep the rows of the first `developing` claims that something can still happen to."""
        end = np.searchsorted(self._claim, developing)
        kept: np.ndarray | slice = slice(end)
        if step > 0 and not self._simulation.closed_claims_move:
            kept = np.flatnonzero(self._carried["open"][:end])
        self._claim = self._claim[kept]
        self._path = self._path[kept]
        self._carried = {name: values[kept] for name, values in self._carried.items()}

    def _carried_from(self, period: Period) -> dict[str, Column]:
        """What each row starts the next period with."""
        carried = {history.name: history.next(period.rows) for history in self._histories}
        carried["open"] = period.open_after
        if CASE_RESERVE.name in carried:
            # A closed claim holds no case reserve.
            carried[CASE_RESERVE.name] = carried[CASE_RESERVE.name] * period.open_after
        return carried


def claims_with_a_future(simulation: Simulation, states: Mapping[str, Column]) -> np.ndarray:
    """Their places among the states. Those with the most steps to go come first."""
    steps = simulation.outlook.steps_of(states)
    can_move = simulation.closed_claims_move | (states["open"] == 1)
    claims = np.flatnonzero((steps > 0) & can_move)
    return claims[np.argsort(-steps[claims], kind="stable")]


def claim_blocks(
    simulation: Simulation, histories: Sequence[History], states: Mapping[str, Column]
) -> Iterator[ClaimBlock]:
    """The claims that have a future, in blocks of about `BLOCK` rows."""
    # Once glibc has seen this much freed, it keeps a block's arrays rather than map them anew,
    # which is a fifth faster.
    np.empty(_KEPT_BYTES, np.int8)

    steps = simulation.outlook.steps_of(states)
    claims = claims_with_a_future(simulation, states)
    rows_per_path = states.get(EXPECTED, np.ones(len(steps)))[claims]
    block_numbers = np.cumsum(rows_per_path) * simulation.paths // BLOCK
    block_starts = np.flatnonzero(np.diff(block_numbers)) + 1
    for members in np.split(claims, block_starts):
        yield ClaimBlock(simulation, histories, states, members, steps[members])
