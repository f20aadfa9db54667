"""The layers behind each preset's name."""

from collections.abc import Collection, Sequence
from typing import Any

from hirem_spark.config.models import Layer

PRIOR_SD = 0.5
CANDIDATES = ("dev", "rep_month", "rep_period", "calendar_period", "rep_delay")
_MULTIPLICATIVE = "C(rep_period) + C(dev)"


def _paper(learner: str, covariates: Sequence[str], extras: Collection[str]) -> list[Layer]:
    """The paper's settlement, payment and size, and the layers that the rest of the money needs."""

    def layer(name: str, family: str, after: Sequence[str] = (), **keys: Any) -> Layer:
        params = {"prior_sd": PRIOR_SD} if learner == "glm" else {}
        keys |= {"learner": learner, "covariates": [*covariates, *after], "params": params}
        return Layer.model_validate({"name": name, "family": family} | keys)

    def money(prefix: str, rows: str, status: list[str]) -> list[Layer]:
        payment, recovery = f"{prefix}payment", f"{prefix}recovery"
        paid, layers = rows == "open" or payment in extras, []
        if paid:
            layers.append(layer(payment, "binomial", status, rows=rows))
            layers.append(layer(f"{prefix}size", "gamma", status, rows=rows, given=payment, role="pays"))
        if recovery in extras:
            layers.append(layer(recovery, "binomial", status, rows=rows, unless=payment if paid else None))
            layers.append(layer(f"{recovery}_size", "gamma", status, rows=rows, given=recovery, role="recovers"))
        return layers

    settlement = layer("settlement", "binomial", link="cloglog" if learner == "glm" else "logit")
    reopening = [layer("reopening", "binomial", role="reopens")] if "reopening" in extras else []
    closed = money("closed_", "closed", [layer.name for layer in reopening])
    return [settlement, *money("", "open", ["settlement"]), *reopening, *closed]


def _aggregate(preset: str, extras: Collection[str]) -> list[Layer]:
    """The models of section 3, which see no more than a triangle does."""

    def layer(name: str, family: str = "poisson", formula: str = _MULTIPLICATIVE, **keys: Any) -> Layer:
        return Layer.model_validate({"name": name, "family": family, "formula": formula, "rows": "all"} | keys)

    if preset == "two_layer":
        layers = [layer("payment"), layer("size", exposure="payment")]
    elif preset == "collective":
        count = "payment_count"
        layers = [layer(count, formula="C(dev)"), layer("size", "gamma", given=count, exposure=count)]
    else:
        layers = [layer("size")]
    if "recovery" in extras or "closed_recovery" in extras:
        layers.append(layer("recovery_size", role="recovers"))
    return layers


def preset_layers(preset: str, covariates: Sequence[str], extras: Collection[str]) -> list[Layer]:
    return _paper(preset, covariates, extras) if preset in ("glm", "gbm") else _aggregate(preset, extras)
