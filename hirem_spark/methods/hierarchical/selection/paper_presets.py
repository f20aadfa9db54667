"""The paper's presets: those that follow each claim, and those that see only a triangle."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from hirem_spark.config.layers import Layer, Params
from hirem_spark.inputs.columns import CASE_RESERVE_OUTCOMES
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.learners.shrinkage import PRIOR_SD
from hirem_spark.methods.hierarchical.selection.preset import Corrections, Offer, Preset

# The covariates through which a layer reads a case reserve.
_CASE_RESERVES = {"case_reserve", "own.reserve"}
# The paper's alpha_i * beta_j, under a log link.
_MULTIPLICATIVE = "C(rep_period) + C(dev)"


class ClaimPreset(Preset):
    """The paper's settlement, payment and size (its assumption A3).

    Layers are added for what else the segment has: recoveries, reopenings, money on closed claims
    and case reserves.
    """

    corrections = Corrections(shift_weights="capped", bias_correction="shrunk")
    learner: ClassVar[str]
    params: ClassVar[Params]
    settlement_link: ClassVar[str]

    def layers(self, offer: Offer) -> list[Layer]:
        layers = [self.layer(offer, "settlement", "binomial", link=self.settlement_link)]
        layers += self._after_status(offer, rows="open", status="settlement")
        if "reopening" in offer.extras:
            layers.append(self.layer(offer, "reopening", "binomial", role="reopens"))
            layers += self._after_status(offer, rows="closed", status="reopening")
        else:
            layers += self._after_status(offer, rows="closed", status=None)
        return layers

    def layer(
        self, offer: Offer, name: str, family: str, after: Sequence[str] = (), **keys: Any
    ) -> Layer:
        """One layer. It chooses from the offer's covariates and the earlier layers in `after`."""
        return Layer(
            name=name,
            family=family,
            learner=self.learner,
            covariates=[*offer.covariates, *after],
            params=self.params,
            **keys,
        )

    def _after_status(self, offer: Offer, rows: str, status: str | None) -> list[Layer]:
        """The money and the case reserve of the claims that start a period open, or closed.

        `status` is the layer that may have changed their status in the period.
        """
        prefix = "" if rows == "open" else "closed_"
        payment = f"{prefix}payment"
        size = f"{prefix}size"
        recovery = f"{prefix}recovery"
        reserved = f"{prefix}reserved"
        after = [status] if status else []
        layers = []

        def add(name: str, family: str, after: Sequence[str], **keys: Any) -> None:
            layers.append(self.layer(offer, name, family, after, rows=rows, **keys))

        pays = rows == "open" or payment in offer.extras
        if pays:
            add(payment, "binomial", after)
            add(size, "gamma", after, given=payment, role="pays")

        if recovery in offer.extras:
            # A period's net amount is a payment or a recovery, never both.
            add(recovery, "binomial", after, unless=payment if pays else None)
            add(f"{recovery}_size", "gamma", after, given=recovery, role="recovers")

        if status and _CASE_RESERVES.intersection(offer.covariates):
            # Only a claim that ends the period open has a case reserve.
            if rows == "open":
                add(reserved, "binomial", [], unless=status)
            else:
                add(reserved, "binomial", [], given=status)
            spent = [payment] if pays else []
            add(f"{prefix}closing_reserve", "gamma", spent, given=reserved)
        return layers

    def finished(self, layers: list[FittedLayer]) -> list[FittedLayer]:
        """Case reserves are developed only if another layer turned out to use them."""
        others = [layer for layer in layers if layer.spec.name not in CASE_RESERVE_OUTCOMES]
        if any(_CASE_RESERVES.intersection(layer.inputs) for layer in others):
            return layers
        return others


class GlmPreset(ClaimPreset):
    """The paper's hierarchical GLM, with forward selection. Thin levels are shrunk."""

    learner = "glm"
    params = Params(prior_sd=PRIOR_SD)
    settlement_link = "cloglog"


class GbmPreset(ClaimPreset):
    """The paper's hierarchical GBM, tuned on the model's grid."""

    learner = "gbm"
    params = Params()
    settlement_link = "logit"
    tunes = True


def _layer(
    name: str, family: str = "poisson", formula: str = _MULTIPLICATIVE, **keys: Any
) -> Layer:
    """A layer on open and closed claims alike, since a triangle cannot tell them apart."""
    return Layer(name=name, family=family, formula=formula, rows="all", **keys)


class AggregatePreset(Preset):
    """Layers by reporting and development period alone, with one more for any recoveries."""

    @abstractmethod
    def payment_layers(self) -> list[Layer]:
        """The layers that make up the payments."""

    def layers(self, offer: Offer) -> list[Layer]:
        layers = self.payment_layers()
        if "recovery" in offer.extras or "closed_recovery" in offer.extras:
            layers.append(_layer("recovery_size", role="recovers"))
        return layers


class MultiplicativePreset(AggregatePreset):
    """One Poisson layer of amounts, which gives the chain ladder's reserve (section 3.1)."""

    def payment_layers(self) -> list[Layer]:
        return [_layer("size")]


class TwoLayerPreset(AggregatePreset):
    """The number of paying periods, then the amount with that number as exposure (section 3.2)."""

    def payment_layers(self) -> list[Layer]:
        return [_layer("payment"), _layer("size", exposure="payment")]


class CollectivePreset(AggregatePreset):
    """The collective reserving model: a Poisson count of payments of gamma size (section 3.3)."""

    def payment_layers(self) -> list[Layer]:
        count = _layer("payment_count", formula="C(dev)")
        size = _layer("size", "gamma", given=count.name, exposure=count.name)
        return [count, size]
