"""Whether a covariate knows what became of its claims, as an export of today's values may.

A model learns from old claims what such a covariate foretells. The newest claims do not have their
final value yet, so it takes them for cheap ones, and the reserve is too low.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import column, hash_text, is_text, take
from hirem_spark.inputs.patterns import MATERIAL

# The columns of a sample beside the covariates. No covariate can have these names.
_HASH = "(hash)"
_IS_NEW = "(new)"
_AGE = "(age)"
_PAID_AT_AGE = "(paid at that age)"
_OPEN_AT_AGE = "(open at that age)"
_PAID = "(paid)"
_IS_OPEN = "(open)"
_PERIODS_OPEN = "(periods open)"
# So many of the newest claims, and so many older ones, are compared. In more, the small drifts
# that every real book has would count as evidence.
_NEW_CLAIMS = 1_000
_OLD_CLAIMS = 9_000
# A group of claims needs so many to show anything.
_FEWEST = 10
# A number with fewer values is a set of classes.
_MANY_VALUES = 10
# No estimate at the report ranks the closed claims by their cost or duration this well.
_TOO_GOOD = 0.95
# A group is late to fill if the newest claims have under this share of its usual part, and that
# is short by so many standard errors.
_LATE_SHARE = 2 / 3
_LATE_ERRORS = 3.0
# The chi-squared that chance passes about once in a thousand times.
_DRIFT = 11.0


def _sampled(claims: pd.DataFrame) -> pd.DataFrame:
    """Those with the lowest hashes, which are the same however the book is divided."""
    order = np.lexsort((claims[_PAID], claims[_HASH]))
    is_new = claims[_IS_NEW].to_numpy()[order]
    return take(claims, np.append(order[is_new][:_NEW_CLAIMS], order[~is_new][:_OLD_CLAIMS]))


def sample_claims(
    records: pd.DataFrame, covariates: Sequence[str], calendar: Calendar, reported: range
) -> pd.DataFrame:
    """A row for some of a bucket's claims. `reported` has the book's periods of report.

    The newest claims are seen at today's age, and each older one at the age of one of them.
    """
    first = np.flatnonzero(records["dev"] == 1)
    rep_period = records["rep_period"].to_numpy(int)[first]
    state = first + calendar.periods + 1 - rep_period
    new_periods = int(np.clip(len(reported) // 3, 1, calendar.periods_per_year))
    periods_before_newest = reported[-1] - rep_period
    age = calendar.periods + 1 - reported[-1] + periods_before_newest % new_periods

    paid = records["paid_to_date"].to_numpy()
    is_open = records["open"].to_numpy()
    columns = {name: column(records, name)[first] for name in covariates}
    columns |= {
        # A signed number travels between tasks as it is.
        _HASH: hash_text(column(records, "claim_id")[first]).view(np.int64),
        _IS_NEW: periods_before_newest < new_periods,
        _AGE: age,
        _PAID_AT_AGE: paid[first + age],
        _OPEN_AT_AGE: is_open[first + age],
        _PAID: paid[state],
        _IS_OPEN: is_open[state] == 1,
        _PERIODS_OPEN: np.add.reduceat(is_open, first, dtype=int),
    }
    return _sampled(pd.DataFrame(columns))


def _ranks_closed_claims(values: pd.Series, claims: pd.DataFrame) -> str | None:
    """As a total paid does, or the latest incurred, or a number of days open."""
    is_used = ~claims[_IS_OPEN] & values.notna()
    if is_text(values) or values[is_used].nunique() < _MANY_VALUES:
        return None
    for outcome, words in ((_PAID, "what they cost"), (_PERIODS_OPEN, "how long they took")):
        ranks = claims[outcome][is_used].rank()
        if ranks.nunique() > 1 and abs(ranks.corr(values[is_used].rank())) > _TOO_GOOD:
            return f"it ranks the closed claims almost exactly by {words}"
    return None


def _tells_who_is_open(values: pd.Series, claims: pd.DataFrame) -> str | None:
    """As a status does, or a reason for closing."""
    is_open = claims[_IS_OPEN].to_numpy()
    classes, _ = pd.factorize(values)
    is_shared = np.isin(classes[is_open], classes[~is_open])
    has_repeats = len(values) >= _FEWEST * len(np.unique(classes))
    if min(is_open.sum(), (~is_open).sum()) < _FEWEST or is_shared.any() or not has_repeats:
        return None
    return "no open claim has a value that a closed claim has"


def _groups(values: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """The groups of claims that a covariate makes, each with the words for it."""
    yield "no value", values.isna().to_numpy()
    if is_text(values) or values.nunique() < _MANY_VALUES:
        sizes = values.value_counts().sort_index()
        for level in sizes.index[sizes >= _FEWEST]:
            yield f"'{level}'", (values == level).to_numpy()
    if not is_text(values):
        for cut in values.quantile([0.2, 0.5, 0.8]).unique():
            yield f"a value above {cut:,.10g}", (values > cut).to_numpy()
            yield f"a value up to {cut:,.10g}", (values <= cut).to_numpy()


def _scores(outcome: pd.Series, age: pd.Series) -> np.ndarray:
    """Savage's scores of the ranks within each age, which weigh the largest claims most."""
    by_age = outcome.groupby(age)
    scores = -np.log(1 - by_age.rank() / (by_age.transform("size") + 1))
    return np.asarray(scores - scores.groupby(age).transform("mean"))


def _drift(scores: np.ndarray, is_new: np.ndarray, among: np.ndarray) -> float:
    """The chi-squared of the difference between the newest and the older of some claims."""
    new = scores[among & is_new]
    old = scores[among & ~is_new]
    if not len(new) or not len(old) or not scores.var():
        return 0.0
    variance = max(scores.var(), old.var()) * (1 / len(new) + 1 / len(old))
    return float((new.mean() - old.mean()) ** 2 / variance)


def _is_late_to_fill(in_group: np.ndarray, is_new: np.ndarray) -> bool:
    share = in_group.mean()
    new_share = in_group[is_new].mean()
    old_share = in_group[~is_new].mean()
    error = np.sqrt(share * (1 - share) * (1 / is_new.sum() + 1 / (~is_new).sum()))
    return bool(new_share < min(_LATE_SHARE * old_share, old_share - _LATE_ERRORS * error))


def _would_move_reserve(in_group: np.ndarray, claims: pd.DataFrame) -> bool:
    """Whether the newest claims would be expected to pay notably less, or more, than older ones."""
    is_new = claims[_IS_NEW].to_numpy()
    paid_later = (claims[_PAID] - claims[_PAID_AT_AGE]).to_numpy()[~is_new]
    was_in_group = in_group[~is_new]
    if was_in_group.all():
        return False
    difference = paid_later[was_in_group].mean() - paid_later[~was_in_group].mean()
    shortfall = (was_in_group.mean() - in_group[is_new].mean()) * difference
    return bool(abs(shortfall) > MATERIAL * abs(paid_later.mean()))


def _is_band_of_paid(in_group: np.ndarray, claims: pd.DataFrame) -> bool:
    """Whether all its claims, open ones too, have been paid more than any other claim."""
    paid = claims[_PAID].to_numpy()
    is_open = claims[_IS_OPEN].to_numpy()
    if min(in_group.sum(), (~in_group).sum()) < _FEWEST or not is_open.any():
        return False
    dividing_line = paid[~in_group].max()
    # A benefit that is paid at once divides claims as sharply, but does so from their start.
    was_below = claims[_PAID_AT_AGE].to_numpy()[in_group] <= dividing_line
    return bool(paid[in_group].min() > dividing_line and was_below.sum() >= _FEWEST)


def _is_set_later(values: pd.Series, claims: pd.DataFrame) -> str | None:
    """Fewer of the newest claims are in some group, and that is no change in the mix of claims.

    After a change in the mix, each group still develops as it did, and the book does not. Where
    claims join a group as they develop, the book develops as it did, and the groups do not.
    """
    is_new = claims[_IS_NEW].to_numpy()
    can_compare = min(is_new.sum(), (~is_new).sum()) >= _FEWEST
    outcomes = [_scores(claims[name], claims[_AGE]) for name in (_PAID_AT_AGE, _OPEN_AT_AGE)]
    for words, in_group in _groups(values):
        if _is_band_of_paid(in_group, claims):
            return f"the claims with {words} are exactly those that have been paid most so far"
        if not can_compare or not _is_late_to_fill(in_group, is_new):
            continue
        if not _would_move_reserve(in_group, claims):
            continue
        for scores in outcomes:
            of_groups = _drift(scores, is_new, in_group) + _drift(scores, is_new, ~in_group)
            if of_groups - _drift(scores, is_new, np.ones(len(claims), bool)) > _DRIFT:
                return (
                    f"{in_group[is_new].mean():.0%} of the newest claims have {words}, against "
                    f"{in_group[~is_new].mean():.0%} of the older ones, and their development so "
                    "far shows that claims only get it as they age"
                )
    return None


def signs_of_hindsight(samples: pd.DataFrame, covariates: Sequence[str]) -> dict[str, str]:
    """The covariates that seem to know the outcome, each with the evidence in words."""
    claims = _sampled(samples)
    signs = {}
    for name in covariates:
        tests = (_ranks_closed_claims, _tells_who_is_open, _is_set_later)
        if sign := next(filter(None, (test(claims[name], claims) for test in tests)), None):
            signs[name] = sign
    return signs
