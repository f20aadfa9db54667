"""The layers of a hierarchical model, as the configuration gives them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from hirem_spark.config.base import OneOrMore, Section, Text, Texts
from hirem_spark.config.formula import Term, columns_of, parse


@dataclass(frozen=True)
class FamilyRules:
    """What checking a layer needs to know of its family. The family's class has the same traits."""

    # The default comes first.
    links: tuple[str, ...]
    # The outcome is yes or no.
    binary: bool = False
    # The outcome is a skewed amount, which may be drawn as a log-normal instead.
    skewed: bool = False


@dataclass(frozen=True)
class LearnerRules:
    """What checking a layer needs to know of its learner. Its class has the same traits."""

    # The keys of `params` that it reads.
    settings: tuple[str, ...]
    # It fits a formula, which is given or is selected from the covariates.
    has_formula: bool = False


# The configuration cannot import the methods, so these two tables repeat a little of their
# registries, `FAMILIES` and `LEARNERS`. A test holds them equal.
FAMILY_RULES = {
    "binomial": FamilyRules(("logit", "cloglog"), binary=True),
    "gamma": FamilyRules(("log",), skewed=True),
    "poisson": FamilyRules(("log",)),
    "gaussian": FamilyRules(("identity",)),
    "lognormal": FamilyRules(("log",)),
}
LEARNER_RULES = {
    "glm": LearnerRules(("prior_sd", "doubtful"), has_formula=True),
    "gbm": LearnerRules(("trees", "depth", "shrinkage", "min_rows")),
}

if TYPE_CHECKING:
    FamilyName = str
    LearnerName = str
else:
    FamilyName = Literal[tuple(FAMILY_RULES)]
    LearnerName = Literal[tuple(LEARNER_RULES)]

_FAMILY_SPELLINGS = {"log-normal": "lognormal", "log_normal": "lognormal"}
# The paper's layers have their roles by their names.
_DEFAULT_ROLES = {"settlement": "closes", "size": "pays"}
# The claims on which a role that changes the status can act.
_STATUS_ROWS = {"closes": "open", "reopens": "closed"}
# How the outcome of a role that holds money counts in the reserve.
_SIGNS = {"pays": 1, "recovers": -1}

# Judgements, far above the paper's 1,000 trees of depth 7: they stop a slip from running for days.
_MOST_TREES = 20_000
_MOST_SPLITS = 1000
# The paper's least number of records in a leaf.
_DEFAULT_MIN_ROWS = 100
# A gamma of one shape has a variance in proportion to its squared mean.
_GAMMA_POWER = 2


class Params(Section):
    """A learner's settings. Several values for a GBM's setting make a grid to tune over."""

    prior_sd: PositiveFloat | None = Field(
        default=None,
        description="For a GLM, the standard deviation of the prior that shrinks its effects.",
    )
    doubtful: Texts = Field(
        default=[],
        description="For a GLM, terms of the formula to keep only as far as the evidence goes.",
    )
    trees: Annotated[list[Annotated[int, Field(ge=1, le=_MOST_TREES)]], OneOrMore] = Field(
        default=[], description="For a GBM, the number of trees, or several to tune over."
    )
    depth: Annotated[list[Annotated[int, Field(ge=1, le=_MOST_SPLITS)]], OneOrMore] = Field(
        default=[],
        description="For a GBM, the splits in each tree, or several numbers to tune over.",
    )
    shrinkage: Annotated[list[Annotated[float, Field(gt=0, le=1)]], OneOrMore] = Field(
        default=[], description="For a GBM, the learning rate, or several to tune over."
    )
    min_rows: int = Field(
        default=_DEFAULT_MIN_ROWS, ge=1, description="For a GBM, the fewest records in a leaf."
    )


class Layer(Section):
    """One outcome of a claim's period, and how to model it."""

    name: Text = Field(description="The outcome column, which later layers can use as a covariate.")
    family: FamilyName = Field(description="The distribution of the outcome.")
    link: str = Field(
        default="",
        description=(
            "The link function. A binomial layer takes `logit`, the default, or `cloglog`. A "
            "Gaussian one has `identity`, and the others `log`."
        ),
    )
    role: Literal["closes", "reopens", "pays", "recovers", "none"] = Field(
        default="none",
        description="What the outcome does; by default `settlement` closes and `size` pays.",
    )
    rows: Literal["open", "closed", "all"] = Field(
        default="open",
        description="The claims that the layer is for, by their status at the period's start.",
    )
    given: Text | None = Field(
        default=None,
        description="An earlier layer that must be non-zero, or else this outcome is zero.",
    )
    unless: Text | None = Field(
        default=None,
        description="An earlier layer that must be zero, or else this outcome is zero.",
    )
    exposure: Text | None = Field(
        default=None, description="A column or earlier layer that multiplies the mean."
    )
    offset: Text | None = Field(
        default=None, description="A column or earlier layer that is added to the linear predictor."
    )
    learner: LearnerName = Field(
        default="glm", description="Whether the layer is a GLM or a gradient boosting machine."
    )
    formula: Text | None = Field(
        default=None, description="The terms of a GLM, such as `type + C(dev)`."
    )
    covariates: Texts = Field(
        default=[], description="The columns that a GLM selects from, or that a GBM uses."
    )
    selection: Literal["forward", "auto"] = Field(
        default="forward", description="How a GLM selects among its covariates."
    )
    params: Params = Field(default=Params(), description="The learner's settings.")
    shift_power: float = Field(
        default=1,
        ge=0,
        le=1,
        description="The power to which the shift weights are raised for this layer.",
    )
    bins: dict[Text, list[float]] = Field(
        default={},
        description=(
            "Cut points for each covariate that is to be binned. A bin includes its upper end, "
            "and missing values get their own."
        ),
    )
    noise: Literal["family", "lognormal"] = Field(
        default="family",
        description="Whether a gamma layer's outcomes are drawn from a log-normal instead.",
    )
    dispersion: Literal["pearson", "ml"] = Field(
        default="pearson",
        description="How the dispersion is estimated; `ml` is for the gamma family.",
    )
    variance_power: float = Field(
        default=_GAMMA_POWER,
        gt=1,
        le=_GAMMA_POWER,
        description="For the gamma family, the power of the mean with which the variance grows.",
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, data: Any) -> Any:
        """Fill in the keys whose defaults depend on other keys."""
        if not isinstance(data, dict):
            return data
        data = dict(data)
        family = str(data.get("family"))
        if family in _FAMILY_SPELLINGS:
            family = _FAMILY_SPELLINGS[family]
            data["family"] = family
        if family in FAMILY_RULES:
            data.setdefault("link", FAMILY_RULES[family].links[0])
        role_by_name = _DEFAULT_ROLES.get(str(data.get("name")))
        data["role"] = data.get("role", role_by_name) or "none"
        data.setdefault("rows", "closed" if data["role"] == "reopens" else "open")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_family()
        self._check_learner()
        self._check_selection()
        self._check_bins()
        self._check_doubtful_terms()
        return self

    def _check_family(self) -> None:
        rules = FAMILY_RULES[self.family]
        if self.link not in rules.links:
            raise ValueError(f"the {self.family} family takes the link {' or '.join(rules.links)}.")
        status_rows = _STATUS_ROWS.get(self.role)
        if status_rows and not (rules.binary and self.rows == status_rows):
            raise ValueError(f"role {self.role} needs family binomial and rows {status_rows}.")
        if rules.binary and self.sign:
            raise ValueError(
                f"role {self.role} is money, which cannot be {self.family}. Use gamma."
            )
        if self.noise != "family" and not rules.skewed:
            raise ValueError(f"noise {self.noise} is for the gamma family.")
        is_plain_gamma = rules.skewed and self.noise == "family" and self.dispersion == "pearson"
        if self.variance_power != _GAMMA_POWER and not is_plain_gamma:
            raise ValueError(
                "`variance_power` is for the gamma family, without `noise` or `dispersion`."
            )
        if rules.binary and self.exposure:
            raise ValueError(
                "an exposure could take a probability past 1. Use `offset` with link cloglog."
            )

    def _check_learner(self) -> None:
        rules = LEARNER_RULES[self.learner]
        gives_formula = self.formula is not None
        gives_covariates = bool(self.covariates)
        if rules.has_formula:
            if gives_formula == gives_covariates:
                raise ValueError(
                    f"a {self.learner} layer takes either a `formula` or `covariates` "
                    "to select from."
                )
        elif gives_formula or not gives_covariates:
            raise ValueError(f"a {self.learner} layer takes `covariates` and no `formula`.")
        for key in self.params.model_dump(exclude_defaults=True):
            if key not in rules.settings:
                raise ValueError(f"params.{key} is not a setting of the {self.learner} learner.")

    def _check_selection(self) -> None:
        if self.selection != "auto" or not self.covariates:
            return
        if not self.params.prior_sd or "clock_age" not in self.covariates:
            raise ValueError(
                "selection auto needs params.prior_sd, and clock_age among the covariates."
            )

    def _check_bins(self) -> None:
        # Reading the predictors also parses the formula, and so refuses a bad one.
        predictors = self.predictors
        for name, cuts in self.bins.items():
            if name not in predictors:
                raise ValueError(f"`bins` names '{name}', which the layer does not use. Remove it.")
            if cuts != sorted(set(cuts)):
                raise ValueError(f"the cut points of '{name}' must increase.")

    def _check_doubtful_terms(self) -> None:
        if not self.params.doubtful:
            return
        if self.formula is None or not self.params.prior_sd:
            raise ValueError("params.doubtful needs a `formula` and params.prior_sd.")
        found = {frozenset(term) for term in self.doubtful_terms}
        for text in self.params.doubtful:
            named = {frozenset(term) for term in parse(text)[1:]}
            if not named or not named <= found:
                raise ValueError(f"params.doubtful names '{text}', which is not in the formula.")

    @property
    def doubtful_terms(self) -> list[Term]:
        """The terms of the formula that params.doubtful names."""
        if not self.params.doubtful or self.formula is None:
            return []
        named = {frozenset(term) for term in parse(" + ".join(self.params.doubtful))[1:]}
        return [term for term in parse(self.formula) if frozenset(term) in named]

    @property
    def sign(self) -> int:
        """How the layer's outcome counts in the reserve: 1, -1, or 0 if it is not money."""
        return _SIGNS.get(self.role, 0)

    @property
    def predictors(self) -> list[str]:
        """The columns that the learner is given."""
        if self.formula is None:
            return list(dict.fromkeys(self.covariates))
        return list(columns_of(self.formula))

    @property
    def inputs(self) -> list[str]:
        """Every column that the layer's mean depends on."""
        beside = [name for name in (self.exposure, self.offset) if name]
        return list(dict.fromkeys(self.predictors + beside))

    def as_config(self) -> dict[str, Any]:
        """The layer as a user would write it: no defaults, and no list of one value."""
        keys = self.model_dump(exclude_defaults=True)
        if self.name in _DEFAULT_ROLES:
            keys["role"] = self.role
        params = keys.get("params", {})
        for name, value in params.items():
            if isinstance(value, list) and len(value) == 1 and name != "doubtful":
                params[name] = value[0]
        return keys


def check_order(layers: list[Layer]) -> None:
    """Refuse layers that cannot be drawn one after another, or that make no reserve."""
    names = [layer.name for layer in layers]
    for position, layer in enumerate(layers):
        _check_place(layer, earlier=names[:position], not_yet_drawn=names[position:])
    if layers and not any(layer.sign for layer in layers):
        raise ValueError("no layer holds money, so there is no reserve. Give one the role `pays`.")


def _check_place(layer: Layer, earlier: list[str], not_yet_drawn: list[str]) -> None:
    if layer.name in earlier:
        raise ValueError(f"two layers are named '{layer.name}'. Give each its own outcome column.")
    conditions = {"given": layer.given, "unless": layer.unless}
    for key, other in conditions.items():
        if other and other not in earlier:
            raise ValueError(
                f"layer '{layer.name}': `{key}` must name an earlier layer, not '{other}'."
            )
    for other in layer.inputs:
        if other in not_yet_drawn:
            raise ValueError(
                f"layer '{layer.name}' uses '{other}', which is not drawn before it. Reorder them."
            )
