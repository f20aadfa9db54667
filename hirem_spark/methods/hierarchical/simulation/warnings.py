"""What a reader must know before trusting a hierarchical model's projection."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.errors import Note
from hirem_spark.frames import column
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.outlook import THIN_RECORDS, Outlook
from hirem_spark.methods.hierarchical.simulation.routes import Route

# The share of a reserve that may rest on thin periods without a warning. It is a judgement.
_THIN_SHARE = 0.2
# A claim's own amounts as a message names them.
_OWN_WORDS = {
    "own.reserve": "case reserve",
    "own.paid": "amount paid so far",
    "own.recent": "amount paid in the last year",
}
# The largest claims are nearly always a little beyond what the fit saw of them a year earlier. A
# judgement of how far, on the log scale, is worth a warning.
_FAR_BEYOND = 0.4


@dataclass(frozen=True)
class Unseen:
    """Claims with a value of a covariate that a layer's fit never saw."""

    layer: str
    covariate: str
    # For a number: the largest in the fit.
    largest: float | None = None
    claims: int = 0

    def note(self) -> Note:
        """What becomes of such claims."""
        if self.largest is None:
            said = (
                f"The fit never saw the value of '{self.covariate}' that {self.claims:,} of the "
                "claims have, so they are reserved like those with its most common value. Check "
                "their reserves."
            )
            return Note(said, "warning", layer=self.layer, code="unseen_level")
        said = (
            f"The {self.covariate} of {self.claims:,} of the claims is above any in the fit, so "
            f"they are reserved as if it were {self.largest:,.0f}. Check the largest claims."
        )
        return Note(said, "warning", layer=self.layer, code="above_fitted_range")


class Extrapolation(NamedTuple):
    """How far a segment's reserve through `max_development` goes beyond its data."""

    reserve: float
    # The part of it in periods with few payments, or none.
    thin: float
    # The claims that are still open at the end.
    left_open: float


def _unseen_by_layer(
    layer: FittedLayer, states: pd.DataFrame, concerned: np.ndarray, unit: float
) -> Iterator[Unseen]:
    if layer.learner:
        columns = layer.prepared({name: column(states, name) for name in states if name != "dev"})
        for levels in layer.learner.factors():
            if levels.column in columns:
                is_new = concerned & levels.unseen(columns[levels.column])
                yield Unseen(layer.spec.name, levels.column, claims=int(is_new.sum()))
    for name, (_, largest) in layer.ranges.items():
        if name not in states or layer.spec.sign <= 0:
            continue
        if name in _OWN_WORDS:
            is_larger = concerned & (states[name] > largest + _FAR_BEYOND)
            amount = unit * float(np.expm1(largest))
            yield Unseen(layer.spec.name, _OWN_WORDS[name], amount, int(is_larger.sum()))
        else:
            is_larger = concerned & (states[name] > largest)
            yield Unseen(layer.spec.name, name, largest, int(is_larger.sum()))


def find_unseen(route: Route, outlook: Outlook, states: pd.DataFrame, unit: float) -> list[Unseen]:
    """Among the claims that are still to be projected. `unit` is that of their own amounts."""
    developing = states["dev"].to_numpy() <= outlook.max_development
    is_open = states["open"].to_numpy() == 1
    concerned = {"open": developing & is_open, "closed": developing & ~is_open, "all": developing}
    found: list[Unseen] = []
    for layer in route.layers:
        found += _unseen_by_layer(layer, states, concerned[layer.spec.rows], unit)
    # A covariate that is in several terms is found once in each.
    return [unseen for unseen in dict.fromkeys(found) if unseen.claims]


def _added_up(of_buckets: Sequence[Unseen]) -> list[Unseen]:
    claims: Counter[Unseen] = Counter()
    for unseen in of_buckets:
        claims[replace(unseen, claims=0)] += unseen.claims
    added = [replace(unseen, claims=count) for unseen, count in claims.items()]
    return sorted(added, key=lambda unseen: (unseen.layer, unseen.covariate))


def _warnings(route: Route, outlook: Outlook, extrapolation: Extrapolation) -> Iterator[Note]:
    reserve = extrapolation.reserve
    thin_share = extrapolation.thin / (reserve or 1)
    last = outlook.max_development
    if last > outlook.observed:
        said = (
            f"Nothing is observed after development period {outlook.observed}. The layers carry "
            f"their last trend in age on through period {last}, damped by {outlook.tail_damping:g} "
            "a year. Such a tail can be far too high. For the usual one, remove `tail: layers` and "
            "projection.tail_damping."
        )
        yield Note(said, "warning", amount=reserve, code="tail_of_layers")
    if thin_share > _THIN_SHARE:
        said = (
            f"{extrapolation.thin:,.0f} of the reserve for reported claims, or {thin_share:.0%}, "
            f"falls in development periods that have seen fewer than {THIN_RECORDS} payments. "
            "Compare the late development with a benchmark."
        )
        yield Note(said, "warning", amount=extrapolation.thin, code="thin_periods")
    if "case_reserve" in route.inputs and not route.develops_case_reserves:
        yield Note(
            "Case reserves stay at their last value on every path. Add a `closing_reserve` layer "
            "to develop them.",
            "warning",
            code="case_reserves_held",
        )


def segment_notes(
    route: Route,
    outlook: Outlook,
    extrapolation: Extrapolation,
    unseen: Sequence[Unseen],
) -> list[Note]:
    """The notes on one segment's projection. `unseen` has what each bucket found."""
    notes = [one.note() for one in _added_up(unseen)]
    notes += _warnings(route, outlook, extrapolation)
    if outlook.future_inflation is not None:
        rate = f"{outlook.future_inflation:.1%}"
        message = f"Future inflation is set to {rate} a year, in place of any fitted trend."
        notes.append(Note(message, "finding", code="future_inflation_set"))
    return notes
