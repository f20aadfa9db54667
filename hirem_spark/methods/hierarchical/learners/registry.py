"""The learners that a layer can name."""

from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from hirem_spark.config.layers import Layer
from hirem_spark.methods.hierarchical.learners.gbm import Gbm
from hirem_spark.methods.hierarchical.learners.glm import Glm
from hirem_spark.methods.hierarchical.learners.learner import Learner
from hirem_spark.methods.stored_form import from_json, to_json

LEARNERS: dict[str, type[Learner]] = {
    "glm": Glm,
    "gbm": Gbm,
}


def learner_of(layer: Layer) -> type[Learner]:
    """The class that fits a layer."""
    return LEARNERS[layer.learner]


def _stored(learner: Learner) -> dict[str, Any]:
    name = next(name for name, kind in LEARNERS.items() if kind is type(learner))
    return {"name": name, "fit": to_json(learner)}


def _loaded(stored: dict[str, Any]) -> Learner:
    return from_json(LEARNERS[stored["name"]], stored["fit"])


# A field of this type holds a learner of any class, which is stored with its name.
AnyLearner = Annotated[Learner, PlainValidator(_loaded), PlainSerializer(_stored)]
