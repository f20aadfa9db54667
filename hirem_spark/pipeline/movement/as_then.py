"""Today's book under an earlier run's accident years, judgement, assumptions and horizon."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hirem_spark.config.judgement import OF_FITS, Judgement, Selection
from hirem_spark.config.schema import Config, Valuation
from hirem_spark.development.portfolio import Records
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.interface import FitOptions, ReservingMethod, leading
from hirem_spark.methods.registry import methods_of
from hirem_spark.pipeline.fit import fit_methods
from hirem_spark.pipeline.judgement import prices_of_stored, unfitted
from hirem_spark.pipeline.movement.by_year import RunByYear
from hirem_spark.pipeline.project import project, whole_scope

# The keys of `projection` that move an estimate.
_ASSUMPTIONS = {"future_inflation", "tail_damping", "ibnr"}


def _acting(judgement: Judgement) -> list[Any]:
    """The entries without their reasons."""
    return [(one.key, one.entry.model_dump(exclude={"reason"})) for one in judgement.entries()]


@dataclass(frozen=True)
class Rerun:
    """Today's book under some settings, with the methods that are fitted under them."""

    records: Records
    methods: Sequence[ReservingMethod]
    figures: RunByYear

    def _fitted(self, book: JudgedBook, wanted: Sequence[ReservingMethod]) -> list[ReservingMethod]:
        """A method is fitted again only if its entry or its book has changed."""
        before = self.records.config
        config = book.given.config
        is_same_book = _acting(config.judgement.of_fits) == _acting(before.judgement.of_fits)
        is_same_book &= config.projection.ibnr <= before.projection.ibnr
        kept = {one.name: one for one in self.methods if is_same_book}
        changed = [one for one in wanted if one.name not in kept or one.spec != kept[one.name].spec]

        options = FitOptions(explain=False, uncertainty=config.projection.parameter_uncertainty)
        if changed:
            kept |= {one.name: one for one in fit_methods(book.to_fit, unfitted(changed), options)}
        return [kept[one.name] for one in wanted]

    def _under(self, keys: dict[str, Any], wanted: Sequence[ReservingMethod], lead: str) -> "Rerun":
        """The years that no selection names take the model `lead`."""
        config = self.records.config.model_copy(update=keys | {"valuation": Valuation()})
        records = replace(self.records, config=config)
        judgement = config.judgement
        if lead != leading(wanted).name:
            rest = Selection(reason="It leads.", model=lead)
            judgement = judgement.model_copy(update={"select": [*judgement.select, rest]})
        book = JudgedBook(records, judgement, prices_of_stored(config, self.methods))

        methods = self._fitted(book, wanted)
        settings = config.projection.model_copy(update={"claim_paths": 0})
        tables = project(book, methods, whole_scope(records, settings)).tables
        return Rerun(records, methods, RunByYear.of_today(tables, records, lead))

    def _with_dropped(self, names: Collection[str | None], then: Config) -> list[ReservingMethod]:
        """The methods, and those of the named ones that only the earlier run has."""
        dropped = set(names) - {method.name for method in self.methods}
        return [*self.methods, *methods_of([spec for spec in then.models if spec.name in dropped])]

    def with_year_end(self, year_end: str | None) -> "Rerun":
        """A selection names its own run's years, and so is left out."""
        config = self.records.config
        if year_end == config.accident_year_end:
            return self
        judgement = config.judgement.model_copy(update={"select": []})
        keys = {"accident_year_end": year_end, "judgement": judgement}
        return self._under(keys, self.methods, self.figures.lead)

    def with_judgement(self, judgement: Judgement, then: Config) -> "Rerun":
        now = self.records.config
        if now.projection.model:
            # A stored model stays as it was fitted.
            of_fits = {key: getattr(now.judgement, key) for key in OF_FITS}
            judgement = judgement.model_copy(update=of_fits)
        if _acting(judgement) == _acting(now.judgement):
            return self
        wanted = self._with_dropped([entry.model for entry in judgement.select], then)
        return self._under({"judgement": judgement}, wanted, self.figures.lead)

    def with_assumptions(self, then: Config, lead: str) -> "Rerun":
        """Those under `projection`, the models' entries, and the model that leads a selection."""
        earlier = {method.name: method for method in methods_of(then.models)}
        wanted = [earlier.get(method.name, method) for method in self._with_dropped([lead], then)]
        now = self.records.config.projection
        settings = now.model_copy(update=then.projection.model_dump(include=_ASSUMPTIONS))
        are_same = [one.spec for one in wanted] == [one.spec for one in self.methods]
        if settings == now and are_same and lead == self.figures.lead:
            return self
        return self._under({"projection": settings}, wanted, lead)

    def with_horizon(self, max_development: int) -> "Rerun":
        if max_development == self.records.max_development:
            return self
        return self._under({"max_development": max_development}, self.methods, self.figures.lead)
