"""Given cells as the methods need them: a period long, and whole periods before a valuation."""

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.inputs.aggregates.axes import Timing
from hirem_spark.inputs.aggregates.checks import unsettled
from hirem_spark.inputs.aggregates.running_totals import KEY, ORIGIN_KEY
from hirem_spark.inputs.aggregates.triangle_cells import TriangleCells
from hirem_spark.inputs.findings import Findings

_AMOUNTS = ["paid", "incurred"]
# If what is left to pay falls by the usual 0.6 a year, all earlier years together have as much left
# as this many times the oldest that is given: 0.6 + 0.36 + ...
_PRIOR_YEARS_IN_TAIL = 1.5
# Development that would add less than this share of a period's payments is not worth a split.
_NEGLIGIBLE = 0.01


def origin_ends(cells: TriangleCells, month: int) -> pd.Series:
    """Each cell's origin. Longer ones than were given are counted back from the valuation."""
    span = MONTHS[cells.period]
    given = cells.frame["origin"]
    if span == cells.timing.span:
        return given
    latest = month + (given.max() - month) % cells.timing.span
    ends = given + (latest - given) % span
    is_prior = given == cells.prior
    return ends.mask(is_prior, ends[~is_prior].min() - span)


def _regrouped(cells: TriangleCells, month: int, findings: Findings) -> pd.DataFrame:
    """The sums of the origins that make up each longer one. A hole in one is a hole in the sum."""
    frame = cells.frame
    groups = frame[ORIGIN_KEY].assign(group=origin_ends(cells, month)).drop_duplicates()
    every = groups.merge(frame[["valuation"]].drop_duplicates(), how="cross")
    every = every[every["valuation"] > every["origin"] - cells.timing.span]
    every = every.merge(frame, on=KEY, how="left").sort_values(KEY)

    # An origin stands still beyond the last age that its segment's triangle has.
    oldest = (frame["valuation"] - frame["origin"]).groupby(frame["segment"]).max()
    is_beyond = every["valuation"] - every["origin"] > every["segment"].map(oldest)
    names = [name for name in frame if name not in KEY]
    every.loc[is_beyond, names] = every.groupby(ORIGIN_KEY)[names].ffill()[is_beyond]
    if "premium" in every:
        every["expected_loss_ratio"] *= every["premium"]
    keys = [every["segment"], every["group"].rename("origin"), every["valuation"]]
    sums = every[names].groupby(keys).sum().mask(every[names].isna().groupby(keys).any())
    if "premium" in sums:
        sums["expected_loss_ratio"] /= sums["premium"]

    regular = groups[groups["origin"] != cells.prior]
    months_in_first = regular["group"].min() - regular["origin"].min() + cells.timing.span
    if months_in_first < MONTHS[cells.period]:
        findings.add("short_first_origin", 1, examples=[f"{months_in_first} months"])
    return sums.reset_index()


def _off_cycle(frame: pd.DataFrame, month: int, span: int) -> int:
    """By how many months the valuation follows the regular ones, if it has no history itself."""
    valued = np.unique(frame["valuation"][frame["valuation"] <= month])
    by_months_before = np.bincount((month - valued) % span)
    return int(by_months_before.argmax()) if by_months_before[0] < by_months_before.max() else 0


def _interpolated(frame: pd.DataFrame, month: int, span: int, after: int) -> pd.DataFrame:
    """Cells whole periods before the month, between regular ones `after` months earlier."""
    regular = frame[(month - after - frame["valuation"]) % span == 0]
    regular = regular[regular["valuation"] < month].set_index(KEY)
    closing = regular.rename(index=lambda valued: valued + after - span, level="valuation")
    opening = regular.rename(index=lambda valued: valued + after, level="valuation")
    opening = opening.reindex(closing.index)
    names = [name for name in _AMOUNTS if name in frame]
    cells = closing.index.to_frame()
    opening.loc[cells["valuation"] - after <= cells["origin"] - span, names] = 0.0
    closing[names] = opening[names] + (closing[names] - opening[names]) * after / span
    closing = closing.reset_index()
    return closing[closing["valuation"] > closing["origin"] - span]


def _earned(frame: pd.DataFrame, month: int, running: int, share: float) -> pd.DataFrame:
    """Cells that lead to the ultimate of the share of the running origin that has passed.

    The older origins went on to have a whole period's accidents, so their first cells are scaled up
    to match. Later cells of the running origin, which a backtest is scored on, are scaled down.
    """
    scale = pd.Series(1.0, frame.index)
    is_first = frame["valuation"] - frame["origin"] == month - running
    scale[is_first & (frame["origin"] < running)] = 1 / share
    scale[(frame["origin"] == running) & (frame["valuation"] > month)] = share
    return frame.assign(**frame.filter(_AMOUNTS).mul(scale, axis=0))


def _ask_about_running_origin(timing: Timing, running: int, month: int) -> Exception:
    return unsettled(
        ("input", "triangles", "running_origin"),
        "earned",
        f"At {timing.named(month)}, {timing.origin_name('all', running)} has {running - month} "
        "months to run, and the link ratios would add the claims of those months.",
        "earned to reserve for the accidents so far, or to whole for underwriting periods and for "
        "fiscal years that have in fact ended",
    )


def _too_old_for_tail(prior_paid: pd.Series, known: pd.DataFrame, span: int) -> pd.Series:
    """By segment, the prior origins' paid that would take a tail meant for younger ones."""
    paid = known.dropna(subset=["paid"])
    paid = paid.assign(step=paid.groupby(ORIGIN_KEY)["paid"].diff().fillna(paid["paid"]))
    latest = paid.groupby(ORIGIN_KEY)[["paid", "step"]].last()
    oldest_year = latest.groupby("segment").head(12 // span).groupby("segment").sum()
    excess = prior_paid - _PRIOR_YEARS_IN_TAIL * oldest_year["paid"]
    development = excess * (oldest_year["step"] / oldest_year["paid"]).abs()
    share = development / latest["step"].abs().groupby("segment").sum()
    return excess.where(share > _NEGLIGIBLE, 0.0).reindex(prior_paid.index)


def _with_latest_of_prior(
    frame: pd.DataFrame, month: int, span: int, findings: Findings
) -> pd.DataFrame:
    """The oldest origin with only its latest amounts, at the last age that the others reach.

    It is of many ages at once, so its steps would bend the factors.
    """
    is_prior = frame["origin"] == frame["origin"].min()
    others = frame[~is_prior]
    known = others[(others["valuation"] <= month) & ((month - others["valuation"]) % span == 0)]
    oldest = (known["valuation"] - known["origin"]).groupby(known["segment"]).max()
    prior = frame[is_prior & (frame["valuation"] <= month)].groupby("segment").last()
    prior = prior.assign(valuation=(prior["origin"] + oldest).fillna(month).astype(int))
    settled = _too_old_for_tail(prior["paid"], known, span)
    prior = prior.assign(**prior.filter(_AMOUNTS).sub(settled, axis=0))
    findings.add("prior_origins", 1)
    findings.add("settled_prior", (settled > 0).sum(), settled.sum())
    return pd.concat([prior.reset_index(), others], ignore_index=True)


def regular_cells(cells: TriangleCells, month: int, findings: Findings) -> pd.DataFrame:
    """The cells for a valuation in the month, with those of later valuations."""
    span = MONTHS[cells.period]
    frame = cells.frame if span == cells.timing.span else _regrouped(cells, month, findings)
    if after := _off_cycle(frame, month, span):
        earlier = _interpolated(frame, month, span, after)
        findings.add("interpolated_cells", len(earlier))
        frame = pd.concat([earlier, frame[frame["valuation"] >= month]]).sort_values(KEY)
    frame = frame.reset_index(drop=True)

    running = month + (frame["origin"].max() - month) % span
    if running > month and (frame["origin"] == running).any() and cells.running_origin != "whole":
        timing = Timing(cells.period, cells.timing.dated)
        # Origins that are valued at their own ends, but for the last, are plainly what they seem.
        if cells.running_origin is None and not after:
            raise _ask_about_running_origin(timing, running, month)
        findings.add("running_origin", 1, examples=[timing.origin_name("all", running)])
        frame = _earned(frame, month, running, share=1 - (running - month) / span)
    if cells.prior is not None:
        frame = _with_latest_of_prior(frame, month, span, findings)
    return frame
