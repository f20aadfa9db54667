"""The methods that a configuration can name. docs/contributing.md says how to add one."""

import re
from collections.abc import Sequence
from typing import Any

from hirem_spark.config.models import ModelSpec
from hirem_spark.engines.locations import Location
from hirem_spark.errors import InputError, suggest
from hirem_spark.methods.blend.method import Blend
from hirem_spark.methods.direct.method import Direct
from hirem_spark.methods.hierarchical.method import HierarchicalMethod
from hirem_spark.methods.interface import ReservingMethod, StoredMethod
from hirem_spark.methods.triangle.case_development import CaseDevelopment
from hirem_spark.methods.triangle.chain_ladder import ChainLadderMethod, IncurredChainLadder
from hirem_spark.methods.triangle.closure import Closure
from hirem_spark.methods.triangle.exposure import BornhuetterFerguson, CapeCod

PRESETS: dict[str, type[ReservingMethod]] = {
    "chain_ladder": ChainLadderMethod,
    "incurred_chain_ladder": IncurredChainLadder,
    "case_development": CaseDevelopment,
    "bornhuetter_ferguson": BornhuetterFerguson,
    "cape_cod": CapeCod,
    "closure": Closure,
    "auto": HierarchicalMethod,
    "glm": HierarchicalMethod,
    "gbm": HierarchicalMethod,
    "multiplicative": HierarchicalMethod,
    "two_layer": HierarchicalMethod,
    "double_chain_ladder": HierarchicalMethod,
    "collective": HierarchicalMethod,
    "direct": Direct,
    # It comes last, so that it can use the fits and projections of the others.
    "blend": Blend,
}
# The method of an entry that lists its own `layers`.
_WITH_LAYERS = HierarchicalMethod
# A stored method names its format first.
_HEAD_BYTES = 200


def method_of(spec: ModelSpec, place: str = "models") -> ReservingMethod:
    """The unfitted method of an entry. `place` says where the entry is in the configuration."""
    if spec.preset is None:
        return _WITH_LAYERS.from_spec(spec)
    if spec.preset not in PRESETS:
        raise InputError(
            f"Configuration, {place}: '{spec.preset}' is not a preset, and no `layers` are given. "
            f"{suggest(spec.preset, PRESETS)}"
        )
    return PRESETS[spec.preset].from_spec(spec)


def methods_of(specs: Sequence[ModelSpec]) -> list[ReservingMethod]:
    """The unfitted methods of `models`."""
    return [method_of(spec, f"models.{number}") for number, spec in enumerate(specs)]


def by_kind(methods: Sequence[ReservingMethod]) -> dict[type[ReservingMethod], list[Any]]:
    """The methods of each class. Every class in the registry is there, even without any."""
    kinds: dict[type[ReservingMethod], list[Any]] = {kind: [] for kind in PRESETS.values()}
    for method in methods:
        kinds.setdefault(type(method), []).append(method)
    return kinds


def load_method(text: str | bytes, origin: str) -> StoredMethod:
    """The fitted method that was stored as the text. `origin` names the text in messages."""
    head = text[:_HEAD_BYTES]
    if isinstance(head, bytes):
        head = head.decode(errors="replace")
    stated = re.search(r'"format":\s*"([^"]*)"', head)
    for kind in PRESETS.values():
        if stated and issubclass(kind, StoredMethod) and kind.stored_format == stated[1]:
            return kind.from_text(text, origin)
    # The first stored format may have been saved again in another layout, or else be damaged.
    return _WITH_LAYERS.from_text(text, origin)


def read_method(file: Location) -> StoredMethod:
    """The fitted method in a file."""
    try:
        text = file.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the model {file}: {error.strerror}. Check the path."
        ) from None
    return load_method(text, str(file))
