"""A shift in the mix of newly reported claims, which a triangle does not show."""

import numpy as np
from scipy.special import chdtrc

from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import group_codes, is_text
from hirem_spark.methods.hierarchical.diagnostics.actual_expected import Check
from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV, REP_PERIOD, TOTAL
from hirem_spark.methods.hierarchical.layers.levels import label
from hirem_spark.methods.hierarchical.layers.sample import Sample

# Judgements. The claims of so many years count as recent.
_RECENT_YEARS = 2
# A shift is a warning when it is large enough to matter, and hardly luck.
_LEAST_SHIFT = 0.05
_LEVEL = 0.001
# The new levels that a warning names.
_MOST_SHOWN = 3


def mix_checks(sample: Sample, calendar: Calendar) -> list[Check]:
    """A check for each text covariate, of recent claims against earlier ones.

    Its size is the share of recent claims that would have to change level to match the others.
    """
    claims = sample.subset(sample[DEV] == 1)
    first_recent = calendar.periods + 1 - _RECENT_YEARS * calendar.periods_per_year
    recent = claims[REP_PERIOD] >= first_recent
    if recent.all() or not recent.any():
        return []
    names = [name for name in sample.layer.predictors if is_text(sample[name])]
    when = calendar.span(first_recent, calendar.periods)
    return [_mix_check(claims, name, recent, when) for name in names]


def new_level_checks(sample: Sample) -> list[Check]:
    """For each text covariate with levels that have open claims, but none past their first period.

    The sample is that of the layer that closes claims. The size is those claims' share of all.
    """
    is_first = sample[DEV] == 1
    checks = []
    for name in sample.layer.predictors:
        if not is_text(sample[name]):
            continue
        level, one_of_each = group_codes([sample[name]], len(sample))
        left_open = np.bincount(level, (sample[COUNT] - sample[TOTAL]) * is_first)
        seen_later = np.bincount(level, sample[COUNT] * ~is_first) > 0
        new = np.flatnonzero((left_open > 0) & ~seen_later)
        if not len(new) or not seen_later.any():
            continue
        shown = [f"'{label(value)}'" for value in sample[name][one_of_each[new[:_MOST_SHOWN]]]]
        claims = left_open[new].sum()
        warning = (
            f"{claims:,.0f} open claims have a new value of '{name}', such as {', '.join(shown)}. "
            "No such claim has developed yet, so the model infers their reserve from the other "
            "claims. Check it."
        )
        checks.append(Check(f"new_level: {name}", float(claims / left_open.sum()), warning))
    return checks


def _mix_check(claims: Sample, name: str, recent: np.ndarray, when: str) -> Check:
    level, one_of_each = group_codes([claims[name]], len(claims))
    later = np.bincount(level, claims[COUNT] * recent)
    earlier = np.bincount(level, claims[COUNT] * ~recent)
    differences = earlier / earlier.sum() - later / later.sum()
    shift = float(np.abs(differences).sum() / 2)
    warning = ""
    if shift > _LEAST_SHIFT and _p_value(np.array([later, earlier])) < _LEVEL:
        grown = differences.argmin()
        value = label(claims[name][one_of_each[grown]])
        warning = (
            f"The mix of claims has changed: '{name}' is '{value}' "
            f"for {later[grown] / later.sum():.0%} of the claims reported {when}, and for "
            f"{earlier[grown] / earlier.sum():.0%} of the earlier ones. A chain ladder does not "
            "allow for that, so prefer a claim-level method for those years."
        )
    return Check(f"claim_mix: {name}", shift, warning)


def _p_value(counts: np.ndarray) -> float:
    """Pearson's chi-square test that two rows of counts have the same mix."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = ((counts - expected) ** 2 / expected).sum()
    freedom = counts.shape[1] - 1
    return chdtrc(freedom, statistic)
