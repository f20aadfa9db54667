"""What a treaty takes of a claim."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.config.reinsurance import Reinsurance, Terms


@dataclass(frozen=True)
class Layer:
    """The part of each claim's cumulative paid that an excess-of-loss treaty takes."""

    retention: float
    limit: float | None = None

    @classmethod
    def of(cls, terms: Terms) -> "Layer | None":
        return None if terms.retention is None else cls(terms.retention, terms.limit)

    def kept(self, cost: np.ndarray) -> np.ndarray:
        """What the insurer bears of a claim that costs so much."""
        return cost - ceded(self, np.zeros(1), cost)


def layers_of(treaty: Reinsurance) -> list[Layer | None]:
    """Those of any accident year, each once. None is for years without one."""
    every = [treaty, *treaty.by_accident_year.values()]
    return list(dict.fromkeys(map(Layer.of, every)))


def ceded(layer: Layer, before: np.ndarray, paid: np.ndarray) -> np.ndarray:
    """The layer's share of a payment on a claim that has cost `before` so far.

    A recovery gives back from the top.
    """
    limit = np.inf if layer.limit is None else layer.limit
    top = layer.retention + limit
    in_layer_before = np.clip(before, layer.retention, top)
    in_layer_after = np.clip(before + paid, layer.retention, top)
    return in_layer_after - in_layer_before


def net_of(terms: Terms, before: np.ndarray, paid: np.ndarray) -> np.ndarray:
    """What the insurer bears of such a payment."""
    layer = Layer.of(terms)
    after_layer = paid - ceded(layer, before, paid) if layer else paid
    return (1 - terms.quota_share) * after_layer
