"""An entry under `models`. Which presets there are is for the registry of methods to say."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hirem_spark.config.base import OneOrMore, Section, Text
from hirem_spark.config.layers import Layer, check_order
from hirem_spark.errors import suggest

# The keys of an entry that are not for the hierarchical model.
OF_OTHER_METHODS = {"basis", "members", "weights", "segment_weights"}
_Weights = dict[Text, Annotated[float, Field(ge=0)]]


class Clock(Section):
    """Claims that occur from `since` on are handled `speed` times as fast.

    `error` is the standard error of log(speed).
    """

    since: Annotated[int, Field(strict=True)] | date = Field(
        description="The first accident date, or period, that the change affects."
    )
    speed: float = Field(
        gt=0.05, lt=20, description=("How many times as fast those claims are settled and paid.")
    )
    error: float = Field(
        default=0, ge=0, le=1, description="The standard error of the log of the speed."
    )


def _with_named_weights(entry: dict[str, Any]) -> dict[str, Any]:
    """Weights may be listed in the order of the members, or name the members themselves."""
    weights = entry.get("weights")
    members = entry.get("members")
    if isinstance(weights, dict) and weights and members is None:
        return entry | {"members": list(weights)}
    if not isinstance(weights, list):
        return entry
    if not isinstance(members, list) or len(members) != len(weights):
        raise ValueError("a list of `weights` needs a list of as many `members`.")
    names = [ModelSpec.model_validate(member).name for member in members]
    return entry | {"weights": dict(zip(names, weights, strict=True))}


def _check_weights(weights: dict[str, float], members: list[str]) -> None:
    if not members:
        raise ValueError("list the `members` that the weights are for.")
    for name in weights:
        if name not in members:
            raise ValueError(f"'{name}' has a weight, but is no member. {suggest(name, members)}")
    for name in members:
        if name not in weights:
            raise ValueError(f"the member '{name}' has no weight. Give it one, which may be 0.")
    if not sum(weights.values()):
        raise ValueError("the weights are all 0. Raise one.")


class ModelSpec(Section):
    """A preset, or explicit layers. `segment_layers` pins other layers for some segments."""

    name: Text = Field(
        min_length=1,
        max_length=80,
        description="The model's name in the results; alone, it names a preset.",
    )
    preset: str | None = Field(default=None, description="A built-in model, in place of `layers`.")
    layers: list[Layer] = Field(
        default=[],
        description="The layers of a hierarchical model, in the order in which they are drawn.",
    )
    segment_layers: dict[str, list[Layer]] = Field(
        default={}, description="Other layers for some segments, by the segment's label."
    )
    clock: Clock | None = Field(
        default=None, description="A change in the speed at which claims are handled."
    )
    segment_clocks: dict[str, Clock] = Field(
        default={}, description="Other changes of speed for some segments, by the segment's label."
    )
    shift_weights: bool | Literal["capped", "flat"] = Field(
        default=True,
        description=(
            "Whether records are weighted to resemble the development to come. With `capped`, as "
            "in the presets, no weight exceeds twice the number of periods. With `flat`, all "
            "periods after the first count alike."
        ),
    )
    bias_correction: bool | Literal["shrunk", "overall"] = Field(
        default=True,
        description=(
            "Whether predictions are scaled to the observed total of each development period. "
            "`shrunk` gives those factors a credibility, and `overall` has one factor for each "
            "layer."
        ),
    )
    tail: Literal["anchored", "layers"] | None = Field(
        default=None,
        description=(
            "What comes after the observed periods. The default, `anchored`, is the tail that "
            "all methods share. With `layers`, the layers themselves first run on through "
            "`max_development`."
        ),
    )
    cap_claims: bool | None = Field(
        default=None,
        description=(
            "Whether large claims are capped in the fit, and their excess added as a load. By "
            "default they are for `blend`, `auto` and `direct`."
        ),
    )
    net: Literal["capped"] | None = Field(
        default=None,
        description="How an excess of loss is taken off: by a fit on the capped claims, as always.",
    )
    grid: Literal["short", "paper"] = Field(
        default="short",
        description=(
            "The grid over which the preset `gbm` is tuned. The short one has depths of 1 and 3, "
            "a shrinkage of 0.1 and up to 500 trees."
        ),
    )
    basis: Literal["paid", "incurred"] | None = Field(
        default=None,
        description="The amounts that Bornhuetter-Ferguson and Cape Cod develop; by default, paid.",
    )
    members: Annotated[list["ModelSpec"], OneOrMore, Field(min_length=1)] | None = Field(
        default=None, description="A blend's members; by default, all that the data allow."
    )
    weights: _Weights | None = Field(
        default=None, description="The weight of each of a blend's members, by its name."
    )
    segment_weights: dict[str, _Weights] | None = Field(
        default=None, description="Other weights for some segments, by the segment's label."
    )

    @model_validator(mode="before")
    @classmethod
    def _named_for_its_preset(cls, data: Any) -> Any:
        """An entry without layers is a preset, whose name may stand alone or under either key."""
        if isinstance(data, str):
            data = {"preset": data}
        if not isinstance(data, dict) or data.get("layers") or data.get("segment_layers"):
            return data
        preset = data.get("preset") or data.get("name")
        if preset is None:
            raise ValueError("give a `preset`, or a `name` with `layers`.")
        return {"name": preset} | _with_named_weights(data) | {"preset": preset}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.preset and self.all_layers:
            raise ValueError("give a `preset` or `layers`, not both.")
        for layers in (self.layers, *self.segment_layers.values()):
            check_order(layers)
        names = [member.name for member in self.members or ()]
        if len({name.lower() for name in names}) < len(names):
            raise ValueError("two members have the same name. Give each its own `name`.")
        for weights in (self.weights, *(self.segment_weights or {}).values()):
            if weights is not None:
                _check_weights(weights, names)
        return self

    def weights_in(self, segment: str) -> dict[str, float] | None:
        """Those that are given for a segment."""
        return (self.segment_weights or {}).get(segment, self.weights)

    @property
    def all_layers(self) -> list[Layer]:
        """The layers of every segment."""
        layers = list(self.layers)
        for of_segment in self.segment_layers.values():
            layers += of_segment
        return layers
