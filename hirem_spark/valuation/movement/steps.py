"""From today's reserve back to the earlier run's, one kind of change at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import OF_FITS, SELECTED, Judgement
from hirem_spark.config.reinsurance import Reinsurance, Terms
from hirem_spark.development.accidents import cross_table, first_known_shares
from hirem_spark.errors import About, InputError, Note
from hirem_spark.flows import Flows
from hirem_spark.frames import in_proportion
from hirem_spark.judgement.reruns import NeedsFitError
from hirem_spark.methods.interface import leading
from hirem_spark.methods.registry import methods_of
from hirem_spark.projection import OUTSTANDING
from hirem_spark.valuation.movement.carried import Carrier
from hirem_spark.valuation.movement.same_book import BookChange
from hirem_spark.valuation.step import Step

# The keys of `projection` that move an estimate.
_ASSUMPTIONS = {"future_inflation", "tail_damping", "ibnr"}


@dataclass(frozen=True)
class Steps:
    """`today` has this run's own figures."""

    today: Step
    change: BookChange
    notes: list[Note] = field(default_factory=list)

    @cached_property
    def models(self) -> list[str]:
        """Those that have a movement."""
        names = [
            method.name
            for method in self.today.reruns.gross.methods
            if method.name in self.change.previous.models
        ]
        # Without a selection today, `selected` goes from the one that was booked to today's lead.
        has_selection = (
            self.today.config.judgement.select or SELECTED in self.change.previous.models
        )
        return [SELECTED, *names] if has_selection else names

    @cached_property
    def _lead_then(self) -> str:
        return leading(methods_of(self.change.previous.config.models)).name

    def name_then(self, model: str) -> str:
        """A first `selected` starts from the earlier run's leading model."""
        return self._lead_then if model not in self.change.previous.models else model

    @cached_property
    def in_years_then(self) -> Step:
        """The earlier figures cannot be cut into other years, but today's claims can be.

        A selection names its own run's years, and so is left out.
        """
        if self.change.years == self.change.book.accident_years:
            return self.today
        judgement = self.today.config.judgement.model_copy(update={"select": []})
        return self.today.under(accident_year_end=self.change.years.year_end, judgement=judgement)

    @property
    def year_count(self) -> int:
        return self.in_years_then.estimates.book.years

    def _rows_then(self, table: str, segment: str, model: str) -> pd.DataFrame:
        rows = self.change.previous.tables[table]
        is_own = (rows["segment"] == segment) & (rows["model"] == model)
        return rows[is_own & (rows.get("quantity", OUTSTANDING) == OUTSTANDING)]

    def flows_then(self, segment: str, model: str) -> np.ndarray:
        """What the earlier run expected to be paid in each of its future periods."""
        rows = self._rows_then("outstanding_cash_flows", segment, self.name_then(model))
        return np.asarray(rows.sort_values("future_period")["estimate"], float)

    def _by_origin_then(self, segment: str, model: str) -> np.ndarray:
        """Divide the earlier reserve of each origin among today's years as its open claims are."""
        rows = self._rows_then("reserve_by_period", segment, model)
        claims = self.change.then.of_segment(segment)
        shape = (self.change.previous.calendar.periods, self.year_count)
        places = (claims["rep_period"] - 1, claims["year"].clip(upper=shape[1] - 1))
        shares = first_known_shares(
            *(cross_table(*places, claims[name], shape) for name in ("open", "claims"))
        )
        rows = rows[rows["rep_period"] <= shape[0]]
        return np.asarray(
            np.bincount(rows["rep_period"] - 1, rows["estimate"], shape[0])[:, None] * shares
        )

    def opening(self, segment: str, model: str) -> np.ndarray:
        """The earlier run's reserve, by today's accident years."""
        previous = self.change.previous
        model = self.name_then(model)
        years = self.change.years
        own = self._rows_then("ultimates", segment, model)
        own_end = previous.accident_years.end(0)
        if own.empty:
            by_year = self._by_origin_then(segment, model).sum(axis=0)
        elif previous.calendar.period == "year" or years.end(years.back(own_end.year)) == own_end:
            back = (years.name(0) - own["accident_year"]).clip(0, self.year_count - 1)
            by_year = np.bincount(back, own["outstanding"], self.year_count)
        else:
            # The years of triangles by quarter or month have moved, and their origins with them.
            by_origin = self._by_origin_then(
                segment, self._lead_then if model == SELECTED else model
            )
            own_year = previous.accident_years.of_periods()
            by_year = np.zeros(self.year_count)
            for row in own.itertuples():
                shares = by_origin[own_year == previous.accident_years.back(row.accident_year)].sum(
                    axis=0
                )
                by_year += row.outstanding * (
                    shares / shares.sum() if shares.sum() else in_proportion(shares)
                )
        total = self._rows_then("reserve", segment, model)["estimate"].sum()
        return np.asarray(by_year + (total - by_year.sum()) * in_proportion(by_year))

    def valued_then(self, segment: str, model: str, basis: str) -> float | None:
        """Give the earlier run's reserve on a basis of the table `valuation`, if it had that."""
        if "valuation" not in self.change.previous.tables:
            return None
        rows = self._rows_then("valuation", segment, self.name_then(model))
        estimates = rows.loc[rows["basis"] == basis, "estimate"]
        return float(estimates.item()) if len(estimates) else None

    def net_opening(self, segment: str, model: str) -> np.ndarray:
        """Give the earlier net reserve by year. Without a `booking`, all have one net share."""
        by_year = self.opening(segment, model)
        total = self.valued_then(segment, model, "net")
        if total is None:
            return by_year
        if "booking" in self.change.previous.tables:
            rows = self._rows_then("booking", segment, self.name_then(model))
            rows = rows[rows["basis"] == "net"]
            back = (self.change.years.name(0) - rows["accident_year"]).clip(0, self.year_count - 1)
            by_year = np.bincount(back, rows["outstanding"], self.year_count)
        return np.asarray(by_year + (total - by_year.sum()) * in_proportion(by_year))

    def old_terms(self, treaty: Reinsurance) -> Reinsurance:
        """Give today's treaty the earlier run's terms, in the accident years that run had."""
        previous = self.change.previous
        then = previous.config.valuation.reinsurance
        by_year = dict(treaty.by_accident_year)
        for back in range(self.year_count):
            year = self.change.years.name(back)
            terms = (then.terms_in(year) if then else Terms()).alone()
            if year <= previous.accident_years.name(0) and terms != treaty.terms_in(year).alone():
                by_year[year] = terms
        return treaty.model_copy(update={"by_accident_year": by_year})

    @cached_property
    def carrier(self) -> Carrier:
        segments = self.change.then.sums["segment"].unique()
        selected = {segment: self.opening(segment, SELECTED) for segment in segments}
        return Carrier(self.change, selected, self.today.estimates.developer.textbook)

    @cached_property
    def carried(self) -> Judgement:
        """The earlier judgement as it stands today. A stored model stays as it was fitted."""
        judgement = self.carrier.judgement()
        now = self.today.config
        if now.projection.model:
            return judgement.model_copy(
                update={key: getattr(now.judgement, key) for key in OF_FITS}
            )
        return judgement

    def _step_back(self) -> tuple[Step, Step]:
        then = self.change.previous.config
        start = self.in_years_then
        today = {spec.name: spec for spec in start.config.models}
        earlier = {method.name: method.spec for method in methods_of(then.models)}
        selected_then = [name for entry in self.carried.select for name in entry.shares]
        dropped = [
            spec for name, spec in earlier.items() if name in selected_then and name not in today
        ]
        old_judgement = start.under(judgement=self.carried, models=[*today.values(), *dropped])

        lead = self._lead_then if SELECTED in self.models else start.estimates.lead
        names = [
            *today,
            *(name for name in earlier if name not in today and name in (lead, *selected_then)),
        ]
        models = [earlier.get(name) or today[name] for name in names]
        projection = start.config.projection.model_copy(
            update=then.projection.model_dump(include=_ASSUMPTIONS)
        )
        return old_judgement, old_judgement.under(lead, models=models, projection=projection)

    @cached_property
    def _back(self) -> tuple[Step, Step]:
        try:
            return self._step_back()
        except NeedsFitError:
            raise
        except InputError as error:
            said = (
                "The previous run's settings cannot be applied today, so any change in them is "
                f"shown as experience. {error}"
            )
            self.notes.append(
                Note(said, "warning", about=About.RESERVE, code="previous_settings_unusable")
            )
            return self.in_years_then, self.in_years_then

    @property
    def old_judgement(self) -> Step:
        """Under the earlier run's judgement."""
        return self._back[0]

    @property
    def old_settings(self) -> Step:
        """Under its assumptions and models' entries too, with the models fitted today."""
        return self._back[1]

    def like_for_like(
        self, step: Step, segment: str, model: str, treaty: Reinsurance | None = None
    ) -> Flows:
        """A step's payments as far as the earlier run's went, which is mostly to ultimate."""
        previous = self.change.previous
        quantity = previous.cut_at.get(self.name_then(model))
        if quantity is None:
            return step.flows(segment, model, treaty)
        projection = step.projection(segment, model, treaty)
        if quantity not in projection.quantities:
            quantity = "rbns"
        return projection.followed(quantity, previous.max_development)

    def warnings(self) -> Iterator[Note]:
        change = self.change
        previous = change.previous
        yield Note(f"The movement is since {previous.calendar.label}.", code="movement_since")
        if self.in_years_then is not self.today:
            yield Note(
                "The accident years of the two runs end on other days. The movement and the "
                "changes in the ultimates are by the earlier run's years, which end on "
                f"{change.years.year_end}.",
                "warning",
                code="previous_year_end",
            )
        yield from change.notes()
        yield from self.carrier.notes()

        lead = self.today.estimates.lead
        shown = lead if lead in self.models and SELECTED not in self.models else self.models[0]
        headline = self.name_then(SELECTED)
        if shown not in (SELECTED, headline):
            amount = self._rows_then("reserve", "all", headline)["estimate"].item()
            said = (
                f"The movement is that of {shown}, so it does not start from the previous "
                f"headline, which was {amount:,.0f} by {headline}."
            )
            yield Note(said, "warning", amount=amount, code="previous_headline")
        yield from self.notes
