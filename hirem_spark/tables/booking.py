"""The table `booking`: what goes into the accounts, gross, ceded and net."""

import numpy as np
import pandas as pd

from hirem_spark.frames import in_proportion, with_whole_book
from hirem_spark.projection import OUTSTANDING
from hirem_spark.tables.ultimates import with_named_years
from hirem_spark.valuation.value import Valuer

_KEYS = ["segment", "model", "basis", "accident_year"]
_AMOUNTS = ["paid", "case_reserve", "ibnr", "outstanding", "ultimate", "discounted"]


def _ledger(valuer: Valuer, segment: str, basis: str) -> tuple[np.ndarray, np.ndarray | float]:
    """Give each accident year's paid and case reserves."""
    if basis == "net":
        assert valuer.net is not None
        return valuer.net.treaty.ledger(valuer.projections.by_layer, segment)
    accidents = valuer.projections.given.accidents[segment]
    return accidents.paid, np.nan if accidents.case_reserves is None else accidents.case_reserves


def _risk_adjustments(rows: pd.DataFrame, valuation: pd.DataFrame, basis: str) -> np.ndarray:
    """Share out the whole book's risk adjustment, so that the rows add up to it.

    A segment's part is in proportion to its own, and a year's to its reserve.
    """
    is_discounted = rows["discounted"].notna().any()
    valued_on = f"{basis}_discounted" if is_discounted else basis
    is_own = (valuation["basis"] == valued_on) & (valuation["quantity"] == OUTSTANDING)
    alone = valuation[is_own].set_index(["model", "segment"])["risk_adjustment"]
    reserves = rows["discounted" if is_discounted else "outstanding"].to_numpy()
    amounts = np.zeros(len(rows))
    places = rows.groupby(["model", "segment"], sort=False).indices
    for model in rows["model"].unique():
        segments = [segment for owner, segment in places if owner == model]
        shares = in_proportion(np.nan_to_num(alone[model][segments].to_numpy()))
        for segment, share in zip(segments, shares, strict=True):
            own = places[model, segment]
            amounts[own] = alone[model, "all"] * share * in_proportion(reserves[own])
    return amounts


def _on_basis(
    by_year: pd.DataFrame, valuation: pd.DataFrame, valuer: Valuer, basis: str
) -> pd.DataFrame:
    rows = by_year[["segment", "model", "accident_year"]].assign(
        basis=basis,
        outstanding=by_year[basis],
        discounted=by_year[f"{basis}_discounted"],
    )
    paid = np.zeros(len(rows))
    case_reserves = np.zeros(len(rows))
    for segment, places in rows.groupby("segment").indices.items():
        years = rows["accident_year"].to_numpy()[places]
        own_paid, held = np.broadcast_arrays(*_ledger(valuer, segment, basis))
        paid[places] = own_paid[years]
        case_reserves[places] = held[years]
    rows = rows.assign(paid=paid, case_reserve=case_reserves)
    rows["ibnr"] = rows["outstanding"] - rows["case_reserve"].fillna(0)
    rows["ultimate"] = rows["paid"] + rows["outstanding"]
    return rows[_KEYS + _AMOUNTS].assign(risk_adjustment=_risk_adjustments(rows, valuation, basis))


def booking(by_year: pd.DataFrame, valuation: pd.DataFrame, valuer: Valuer) -> pd.DataFrame:
    """Make the table from `by_year`, which has each accident year's outstanding on each basis.

    Without a treaty, there are only gross rows.
    """
    given = valuer.projections.given
    by_year = by_year[by_year["segment"].isin(given.segments)]
    gross = _on_basis(by_year, valuation, valuer, "gross")
    pieces = [gross]
    if valuer.net:
        net = _on_basis(by_year, valuation, valuer, "net")
        ceded = gross.drop(columns=_KEYS) - net.drop(columns=_KEYS)
        pieces += [gross[_KEYS].assign(basis="ceded").join(ceded), net]

    # Years before a segment's first accident have nothing to show.
    is_begun = gross[_AMOUNTS].abs().sum(axis=1) > 0
    table = pd.concat([piece[is_begun] for piece in pieces], ignore_index=True)
    table = with_whole_book(table, _KEYS[1:])
    owner = table.groupby(["segment", "model"], sort=False).ngroup()
    basis = table.groupby("basis", sort=False).ngroup()
    table = table.iloc[np.lexsort((-table["accident_year"], basis, owner))]
    return with_named_years(table.reset_index(drop=True), given.accident_years)
