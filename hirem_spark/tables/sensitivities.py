"""The table `sensitivities`: how far each model's outstanding moves with one assumption."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.config.schema import Discounting
from hirem_spark.development.book import Book
from hirem_spark.projection import OUTSTANDING
from hirem_spark.valuation.discounting import present_values

_POINT = 0.01
_OWNER = ["segment", "model"]


@dataclass(frozen=True)
class Sensitivities:
    """They are worked out from a run's other tables, gross."""

    tables: Mapping[str, pd.DataFrame]
    book: Book
    discounting: Discounting | None
    lead: str

    def _of_rates(self) -> dict[str, pd.Series]:
        flows = self.tables["outstanding_cash_flows"]
        flows = flows[flows["quantity"] == OUTSTANDING]
        years = (flows["future_period"].to_numpy() - 0.5) * self.book.calendar.years
        today = self.discounting or Discounting(rate=0.0)
        changes = {
            "inflation": (1 + _POINT) ** years - 1,
            "discount": present_values(today, years, _POINT) - present_values(today, years),
        }
        owners = [flows[key] for key in _OWNER]
        return {
            name: (flows["estimate"] * change).groupby(owners).sum()
            for name, change in changes.items()
        }

    def _methods(self, estimates: pd.Series) -> pd.Series:
        """Give each segment the outstanding of its models, and of the members that count."""
        amounts = [estimates.drop(SELECTED, level="model", errors="ignore")]
        if "blend" in self.tables:
            members = self.tables["blend"]
            amounts.append(members[members["weight"] > 0].set_index(_OWNER)["outstanding"])
        return pd.concat(amounts).droplevel("model")

    def _largest_claims(self) -> dict[str, float]:
        severities = self.book.severities
        sizes = {name: float(severities[name].sizes.max(initial=0)) for name in severities}
        return sizes | {"all": max(sizes.values())} if sizes else {}

    def _rows(self) -> Iterator[tuple[str, str, str, float]]:
        reserve = self.tables["reserve"]
        estimates = reserve[reserve["quantity"] == OUTSTANDING].set_index(_OWNER)["estimate"]
        of_rates = self._of_rates()
        tails = self.tables["tail_basis"].set_index(_OWNER)["sd"].to_dict()
        methods = self._methods(estimates).groupby("segment").agg(["min", "max"]).to_dict("index")
        largest = self._largest_claims()
        for (segment, model), estimate in estimates.items():
            changes = {name: own.get((segment, model), 0.0) for name, own in of_rates.items()}
            changes["tail"] = tails[segment, self.lead if model == SELECTED else model]
            changes["highest_method"] = methods[segment]["max"] - estimate
            changes["lowest_method"] = methods[segment]["min"] - estimate
            changes["largest_claim"] = largest.get(segment, np.nan)
            known = {name: change for name, change in changes.items() if not np.isnan(change)}
            for name in sorted(known, key=lambda name: -abs(known[name])):
                yield segment, model, name, known[name]

    def table(self) -> pd.DataFrame:
        """Each model's rows are ranked by their size."""
        return pd.DataFrame(self._rows(), columns=[*_OWNER, "assumption", "change"])
