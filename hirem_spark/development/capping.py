"""A book as the insurer bears it: each claim's paid and incurred, less a layer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.reinsurance import Reinsurance, Terms
from hirem_spark.development.cells import stays_open
from hirem_spark.development.dated_amounts import MONEY_DECIMALS
from hirem_spark.development.portfolio import Records
from hirem_spark.development.rebuilding import rebuilt, with_amounts
from hirem_spark.development.run_off import RunOff
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment


@dataclass(frozen=True)
class ExcessOfLoss:
    """The part of each claim's cumulative paid that a treaty, or a threshold, takes."""

    retention: float
    limit: float | None = None

    @property
    def top(self) -> float:
        """The size of claim that uses the layer up."""
        return np.inf if self.limit is None else self.retention + self.limit

    def kept(self, cost: np.ndarray) -> np.ndarray:
        """What the insurer bears of a claim that costs so much. A recovery comes off the top."""
        return np.asarray(cost - np.clip(cost - self.retention, 0, self.top - self.retention))


def layer_of(terms: Terms) -> ExcessOfLoss | None:
    return None if terms.retention is None else ExcessOfLoss(terms.retention, terms.limit)


def layers_of(treaty: Reinsurance | None) -> list[ExcessOfLoss]:
    """Those of any accident year, each once."""
    every = [treaty, *treaty.by_accident_year.values()] if treaty else []
    return list(dict.fromkeys(filter(None, map(layer_of, every))))


def _closed_once_exhausted(records: pd.DataFrame, layer: ExcessOfLoss) -> dict[str, np.ndarray]:
    """To the insurer, a claim is over once it has cost the retention of a layer without a limit."""
    before = records["paid_to_date"].to_numpy()
    after = before + records["net_paid"].to_numpy()
    starts_open = (records["open"].to_numpy() == 1) & (before < layer.retention)
    starts_open |= records["dev"].to_numpy() == 1
    ends_open = (stays_open(records) == 1) & (after < layer.retention)
    statuses = {
        "open": starts_open,
        "settlement": starts_open & ~ends_open,
        "reopening": ~starts_open & ends_open,
    }
    return {name: values.astype(np.int8) for name, values in statuses.items()}


def kept_amounts(records: pd.DataFrame, layer: ExcessOfLoss) -> dict[str, np.ndarray]:
    """Give the columns of amounts of one bucket's records, less the layer."""
    before = records["paid_to_date"].to_numpy()
    after = before + records["net_paid"].to_numpy()

    def kept_of(start: np.ndarray, amount: str) -> np.ndarray:
        kept = layer.kept(start + records[amount].to_numpy()) - layer.kept(start)
        return kept.round(MONEY_DECIMALS)

    changed = {"net_paid": kept_of(before, "net_paid")}
    if "closing_reserve" in records:
        changed["closing_reserve"] = kept_of(after, "closing_reserve")
    if "case_reserve" in records:
        changed["case_reserve"] = kept_of(before, "case_reserve")
    return changed


def net_records(records: pd.DataFrame, layer: ExcessOfLoss) -> pd.DataFrame:
    changed = kept_amounts(records, layer)
    if layer.limit is None:
        changed |= _closed_once_exhausted(records, layer)
    return with_amounts(records, changed)


@dataclass(frozen=True)
class Cap:
    """The most that a large claim counts for in a fit."""

    threshold: float
    # Whether it limits each period's payment and the case reserve, and not the claim's total. A
    # claim that pays like an annuity is then left alone, since it is the pattern of such claims.
    is_by_period: bool

    def kept_amounts(self, records: pd.DataFrame) -> dict[str, np.ndarray]:
        if not self.is_by_period:
            return kept_amounts(records, ExcessOfLoss(self.threshold))
        amounts = records.filter(["net_paid", "closing_reserve", "case_reserve"])
        return {
            name: np.clip(amounts[name].to_numpy(), -self.threshold, self.threshold)
            for name in amounts
        }

    def excess(self, records: pd.DataFrame) -> pd.DataFrame:
        """Give each claim's `excess` at the start of each period, and the `case_excess` in that."""
        kept = self.kept_amounts(records)
        in_period = records["net_paid"].to_numpy() - kept["net_paid"]
        claim = np.cumsum(records["dev"].to_numpy() == 1)
        paid = pd.Series(in_period).groupby(claim).cumsum().to_numpy() - in_period
        held = np.nan_to_num(
            np.asarray(records.get("case_reserve", 0.0)) - kept.get("case_reserve", 0.0)
        )
        return pd.DataFrame({"excess": (paid + held).round(MONEY_DECIMALS), "case_excess": held})


def _cost_per_claim(run_off: RunOff) -> float:
    """What a claim comes to by the last development period, by the additive method."""
    measure = "paid" if run_off.case_reserves is None else "incurred"
    added = np.nansum(run_off.steps.increments(measure), axis=0)
    reported = run_off.steps.closing.triangle("reported")
    claims = np.nansum(reported, axis=0)
    # A period that only a few old claims have reached must not set every claim's cost.
    by_origin = run_off.latest(run_off.triangle("reported"))
    usual_origin = np.median(by_origin[by_origin > 0])
    return float(np.sum(added / np.maximum(claims, usual_origin)))


def with_cost_shares(gross: Records, net: Records) -> Records:
    """Tell a capped book the share of each segment's cost that it holds. Loss ratios need it."""
    if gross.premium is None:
        return net
    shares = {}
    for segment, run_off in gross.book.run_offs_by_report.items():
        gross_cost = _cost_per_claim(run_off)
        net_cost = _cost_per_claim(net.book.run_offs_by_report[segment])
        kept = float(np.clip(net_cost / gross_cost, 0, 1)) if gross_cost else 1.0
        shares[segment] = kept * gross.cost_shares.get(segment, 1.0)
    return replace(net, cost_shares=shares)


def net_book(records: Records, layer: ExcessOfLoss) -> Records:
    """The book as if every claim had had the layer."""
    net = rebuilt(records, partial(net_records, layer=layer))
    return with_cost_shares(
        records, replace(net, fingerprint=f"{records.fingerprint} net of {layer}")
    )


def _sum_responses(layer: ExcessOfLoss, _: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    for segment, records in by_segment(frames["records"]):
        is_first = (records["dev"] == 1).to_numpy()
        today = np.flatnonzero(np.append(is_first[1:], True))[np.cumsum(is_first) - 1]
        size = (
            records["paid_to_date"] + np.nan_to_num(records.get("case_reserve", 0.0))
        ).to_numpy()
        is_in_layer = (size[today] >= layer.retention) & (size[today] < layer.top)
        # A payment was in the reserve at each earlier period's end, with 1, 2, ... periods to rise.
        dev = records["dev"].to_numpy(float)
        weights = dev * (dev - 1) / 2
        sums = {
            "segment": segment,
            "responding": weights @ (records["net_paid"].to_numpy() * ~is_in_layer),
            "net": weights @ kept_amounts(records, layer)["net_paid"],
        }
        yield (), "sums", pd.DataFrame([sums])


def price_elasticities(gross: Records, layer: ExcessOfLoss) -> dict[str, float]:
    """Say by segment how much of a rise in prices reaches the net reserve, under fixed terms.

    A claim that ends within the layer costs the insurer no more when its payments rise. Some open
    claims have yet to reach the layer, so the share errs on the high side.
    """
    engine = gross.engine
    sums = engine.collect(engine.map(gross.parts, partial(_sum_responses, layer)))["sums"]
    return {
        row.Index: float(max(row.responding / row.net, 0)) if row.net > 0 else 1.0
        for row in sums.groupby("segment").sum().itertuples()
    }
