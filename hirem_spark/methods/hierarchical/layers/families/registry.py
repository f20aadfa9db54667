"""The families by the names that a layer gives them."""

from hirem_spark.config.layers import Layer
from hirem_spark.methods.hierarchical.layers.families.amounts import (
    Gamma,
    Gaussian,
    LogNormal,
    Poisson,
)
from hirem_spark.methods.hierarchical.layers.families.binomial import Binomial
from hirem_spark.methods.hierarchical.layers.families.family import Family

FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "gamma": Gamma,
    "poisson": Poisson,
    "gaussian": Gaussian,
    "lognormal": LogNormal,
}


def family_of(layer: Layer) -> Family:
    """The family that a layer names, with the layer's link."""
    return FAMILIES[layer.family].of(layer)
