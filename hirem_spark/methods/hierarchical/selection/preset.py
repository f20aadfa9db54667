"""What a fit asks of a model's preset. `preset_registry` has the presets by name."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar

from hirem_spark.config.layers import Layer
from hirem_spark.errors import Note
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer

# The built-in covariates that the paper's models choose from.
CANDIDATES = ("dev", "rep_month", "rep_period", "calendar_period", "rep_delay")


@dataclass(frozen=True)
class Offer:
    """What one segment gives a preset to build its layers from."""

    covariates: Sequence[str]
    # The outcomes beyond the paper's three that occur, out of `profile.EXTRAS`.
    extras: Collection[str]
    # Whether the segment has a clock: a change in settlement speed.
    clocked: bool = False
    # Whether it has case reserves that differ, and the outcomes by which they develop.
    case_reserves: bool = False


@dataclass(frozen=True)
class Corrections:
    """A preset's shift weights and bias factors, unless its entry sets them."""

    shift_weights: bool | str = False
    bias_correction: bool | str = False


class Preset(ABC):
    """A model that is known by a name: its layers, and whatever else is special to it."""

    # Presets that reproduce triangle methods know neither correction.
    corrections: ClassVar[Corrections] = Corrections()
    # Whether a change in settlement speed is looked for before the layers are set up.
    finds_clock: ClassVar[bool] = False
    # Whether layers that were chosen on other data are used again, in place of a new choice.
    takes_pins: ClassVar[bool] = True
    # Whether its layers are tuned on the model's `grid`.
    tunes: ClassVar[bool] = False
    # Whether large claims are capped, unless its entry says. The paper's models take them whole.
    caps_claims: ClassVar[bool] = False

    def candidates(self, columns: Collection[str]) -> list[str]:
        """Those of the records' built-in columns that its layers may choose from."""
        return [name for name in CANDIDATES if name in columns]

    @abstractmethod
    def layers(self, offer: Offer) -> list[Layer]:
        """The layers to fit in a segment, in the order in which they are drawn."""

    def finished(self, layers: list[FittedLayer]) -> list[FittedLayer]:
        """A segment's layers as the model keeps them, now that all of them are fitted."""
        return layers

    def notes(self, model: FittedModel) -> list[Note]:
        """What it tells the reader of its choices."""
        return []


class NoPreset(Preset):
    """Stands in for a preset where the user gives the layers. It adds and changes nothing."""

    def layers(self, offer: Offer) -> list[Layer]:
        return []
