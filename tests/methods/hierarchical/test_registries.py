"""A family or a learner is one class in one registry, which the configuration agrees with."""

from dataclasses import dataclass

import numpy as np
import pytest
from books import config, figure, ledger, with_layer

import hirem_spark as hs
from hirem_spark.config.layers import FAMILY_RULES, LEARNER_RULES, FamilyRules, LearnerRules, Params
from hirem_spark.methods.hierarchical.layers.families.registry import FAMILIES
from hirem_spark.methods.hierarchical.learners.learner import Learner, LearnerFit
from hirem_spark.methods.hierarchical.learners.registry import LEARNERS


def test_the_configuration_knows_each_family_as_its_class_does():
    from_classes = {}
    for name, family in FAMILIES.items():
        from_classes[name] = FamilyRules(family.links, family.binary, family.skewed)
    assert from_classes == FAMILY_RULES


def test_the_configuration_knows_each_learner_as_its_class_does():
    from_classes = {}
    settings = set()
    for name, learner in LEARNERS.items():
        from_classes[name] = LearnerRules(learner.settings, learner.has_formula)
        settings.update(learner.settings)
    assert from_classes == LEARNER_RULES
    assert settings == set(Params.model_fields)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_slope_and_information_are_the_derivatives_of_its_mean_and_loss(name):
    eta = np.array([-1.0, 0.3])
    step = 1e-4
    for link in FAMILIES[name].links:
        family = FAMILIES[name](link)
        below = family.fitted(eta - step)
        fitted = family.fitted(eta)
        above = family.fitted(eta + step)
        assert family.slope(fitted) == pytest.approx((above - below) / (2 * step))
        # The loss is linear in the response, so its mean is the loss at the mean response.
        bend = family.loss(fitted, below) + family.loss(fitted, above) - 2 * family.loss(fitted, fitted)
        curvature = bend / step**2
        assert family.information(fitted) == pytest.approx(curvature, rel=1e-5)


@dataclass(frozen=True)
class Average(Learner):
    """Predicts the weighted mean for every record."""

    bins = 3
    delay_bins = 2

    level: float

    @classmethod
    def fit(cls, sample, warnings):
        return LearnerFit(cls(sample.level()), np.full(len(sample), sample.level()))

    def predict(self, rows, count):
        return np.full(count, self.level)

    def describe(self, layer):
        return "the average"

    def factors(self):
        return []

    def importance(self, sample):
        return {}


def test_a_learner_needs_nothing_but_its_class(monkeypatch):
    """It takes the GBM's name here, so any code that still went by that name would break."""
    monkeypatch.setitem(LEARNERS, "gbm", Average)
    average = with_layer(2, formula=None, learner="gbm", covariates=["type", "rep_delay"])
    models = [average | {"name": "average"}, with_layer(2, formula="1")]
    results = hs.reserve(config(models=models, engine="local"), **ledger(1000))
    assert "the average" in results["layers"]["terms"].tolist()
    assert figure(results, "average") == pytest.approx(figure(results, "plain"))
