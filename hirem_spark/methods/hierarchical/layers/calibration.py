"""From a layer's cells to the fitted layer (sections 2.2 and 2.3 of the paper).

The steps are to choose the covariates, fit, correct the bias, and estimate the parameter error.
"""

from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.formula import written
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.diagnostics.actual_expected import (
    actual_against_expected,
    fit_checks,
)
from hirem_spark.methods.hierarchical.diagnostics.claim_mix import mix_checks, new_level_checks
from hirem_spark.methods.hierarchical.diagnostics.dependence import partial_dependence
from hirem_spark.methods.hierarchical.experience.own import is_anchored
from hirem_spark.methods.hierarchical.layers.bias_factors import factors_at, fit_bias_factors
from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV, DROPPED, REP_PERIOD, TOTAL
from hirem_spark.methods.hierarchical.layers.dispersion import dispersion, log_variance
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.layers.sample import LEAST_RECORDS, Sample
from hirem_spark.methods.hierarchical.layers.tail import age_slope
from hirem_spark.methods.hierarchical.layers.uncertainty import Uncertainty
from hirem_spark.methods.hierarchical.learners.learner import Learner
from hirem_spark.methods.hierarchical.learners.registry import learner_of
from hirem_spark.methods.hierarchical.selection.searches import needs_search, search_of


@dataclass(frozen=True)
class Settings:
    """What fitting a layer needs to know beyond its cells."""

    calendar: Calendar
    # The last development period that the segment has reached.
    observed: int
    # The model's key of that name.
    bias_correction: bool | str = False
    # The covariates to hold within the range seen: amounts, which may be far beyond it.
    carried: tuple[str, ...] = ()
    # The standard error of the log of the clock's speed; 0 without a clock.
    clock_error: float = 0.0
    # Whether to measure the parameters' uncertainty.
    uncertainty: bool = True
    # Whether to add what only a reader needs.
    explain: bool = False


def fit_layer(offered: Sample, settings: Settings) -> FittedLayer:
    """Fit one layer. `offered` has its cells with every candidate covariate."""
    constant = _if_constant(offered)
    if constant:
        return constant
    warnings = _warnings(offered)

    sample = offered
    gains = None
    if needs_search(offered.layer):
        choice = search_of(offered.layer).choose(offered)
        sample = choice.sample
        gains = choice.gains
    layer = sample.layer
    sample = sample.narrowed(layer)

    fit = learner_of(layer).fit(sample, warnings)
    learner, eta, weighing = fit
    eta = eta + sample.offset
    fitted_response = sample.family.fitted(eta)
    # Late payments scatter more, and they are the ones that are drawn.
    as_predicted = sample.as_predicted()
    spread = dispersion(as_predicted, fitted_response)
    factors = fit_bias_factors(sample, eta, spread, settings.bias_correction, settings.observed)

    chances = {}
    if weighing:
        gains = {written(term): max(gain, 0) for term, gain in weighing.evidence.items()}
        chances = {written(term): weight.chance for term, weight in weighing.weights.items()}
    elif gains is None:
        gains = _importance(learner, sample, settings)
    uncertainty = None
    if settings.uncertainty:
        factors_differ = len(set(factors)) > 1
        uncertainty = Uncertainty.of(sample, eta, spread, gains, factors_differ, weighing)
        if settings.clock_error:
            uncertainty = uncertainty.with_clock(
                sample, fit, settings.clock_error, settings.calendar.years
            )

    fitted = FittedLayer(
        layer,
        learner,
        records=_records_by_period(offered),
        bias_factors=factors,
        dispersion=spread,
        log_variance=log_variance(as_predicted, fitted_response),
        ranges=_ranges(sample, settings.carried),
        period_years=settings.calendar.years,
        tail_slope=age_slope(sample, learner, settings.observed, settings.calendar.years),
        uncertainty=uncertainty,
        chances=chances,
        importance=_scaled_to_100(gains),
        warnings=warnings,
        records_left_out=offered[DROPPED].sum() if is_anchored(offered.layer) else 0.0,
    )
    if settings.explain:
        return _explained(fitted, sample, offered, settings)
    return fitted


def _records_by_period(sample: Sample) -> list[float]:
    return np.bincount(sample[DEV] - 1, sample[COUNT]).round().tolist()


def _if_constant(sample: Sample) -> FittedLayer | None:
    """The layer without a learner, if its outcome never or always happens."""
    family = sample.family
    if family.often_zero and not sample[TOTAL].any():
        constant = 0.0
        warning = "This has never happened to a claim, so the reserve assumes that it never will."
    elif family.binary and np.array_equal(sample[TOTAL], sample[COUNT]):
        constant = 1.0
        warning = "This has happened every time, so the reserve assumes that it always will."
    else:
        return None
    records = _records_by_period(sample)
    return FittedLayer(sample.layer, constant=constant, records=records, warnings=[warning])


def _warnings(sample: Sample) -> list[str]:
    """What a reader should know of the cells, whatever is fitted on them."""
    warnings = []
    dropped = sample[DROPPED].sum()
    if dropped and not is_anchored(sample.layer):
        all_cells = len(sample) + dropped
        warnings.append(
            f"Fitted on a weighted sample of {len(sample):,} out of {all_cells:,.0f} cells. "
            "Give continuous covariates `bins` to use them all."
        )
    records = sample.influential().records
    if records < LEAST_RECORDS:
        warnings.append(f"The layer is fitted on only {records:,.0f} records, so it is uncertain.")
    return warnings


def _importance(learner: Learner, sample: Sample, settings: Settings) -> dict[str, float]:
    """Work out the covariates' importances only where they are used, since that takes fits.

    A reader uses it, and so does the uncertainty of a learner without a formula.
    """
    if settings.explain or not learner.has_formula:
        return learner.importance(sample)
    return {}


def _scaled_to_100(gains: dict[str, float]) -> dict[str, float]:
    total = sum(gains.values()) or 1
    return {name: float(100 * gain / total) for name, gain in gains.items()}


def _ranges(sample: Sample, carried: tuple[str, ...]) -> dict[str, list[float]]:
    """The least and the largest value seen of each unbinned predictor that is `carried`."""
    seen = sample.influential()
    ranges = {}
    for name in sample.layer.predictors:
        if name in carried and name not in sample.layer.bins:
            ranges[name] = [float(np.nanmin(seen[name])), float(np.nanmax(seen[name]))]
    return ranges


def _explained(
    fitted: FittedLayer, sample: Sample, offered: Sample, settings: Settings
) -> FittedLayer:
    """The fitted layer with its diagnostics.

    `offered` has the cells as they came: by reporting period, and with every candidate covariate.
    """
    assert fitted.learner is not None
    family = fitted.family
    by_period = offered.narrowed(fitted.spec, keep=[REP_PERIOD])
    eta = fitted.learner.predict(Rows(by_period.columns()), len(by_period)) + by_period.offset
    mean = family.mean(eta, fitted.dispersion) * by_period.exposure
    mean = mean * factors_at(fitted.bias_factors, by_period[DEV], mean.dtype)
    variance = np.abs(family.outcome_variance(mean, fitted.dispersion))

    actual_expected = actual_against_expected(by_period, mean, variance)
    checks = fit_checks(actual_expected, settings.calendar)
    if fitted.spec.role == "closes":
        # This layer sees every claim in its reporting period, so the mix is checked here, once.
        checks += mix_checks(offered, settings.calendar)
        checks += new_level_checks(offered)
    dependence = partial_dependence(sample, fitted.learner, fitted.dispersion)
    return replace(fitted, dependence=dependence, actual_expected=actual_expected, checks=checks)
