"""Today's book under an earlier run's judgement, assumptions and horizon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hirem_spark.config.judgement import Judgement, Selection
from hirem_spark.config.schema import Config, Valuation
from hirem_spark.development.portfolio import Records
from hirem_spark.methods.interface import FitOptions, ReservingMethod, leading
from hirem_spark.methods.registry import methods_of
from hirem_spark.pipeline.fit import fit_methods
from hirem_spark.pipeline.judgement import unfitted
from hirem_spark.pipeline.movement.by_year import RunByYear
from hirem_spark.pipeline.project import project, whole_scope
from hirem_spark.valuation.judgement.book import JudgedBook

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

    def _under(self, keys: dict[str, Any], wanted: Sequence[ReservingMethod]) -> "Rerun":
        """A method is fitted again only if its entry or its book has changed."""
        before = self.records.config
        config = before.model_copy(update=keys | {"valuation": Valuation()})
        records = replace(self.records, config=config)
        book = JudgedBook(records, config.judgement)
        is_same_book = _acting(config.judgement.of_fits) == _acting(before.judgement.of_fits)
        is_same_book &= config.projection.ibnr <= before.projection.ibnr
        kept = {one.name: one for one in self.methods if is_same_book}
        changed = [one for one in wanted if one.name not in kept or one.spec != kept[one.name].spec]

        options = FitOptions(explain=False, uncertainty=config.projection.parameter_uncertainty)
        if changed:
            kept |= {one.name: one for one in fit_methods(book.to_fit, unfitted(changed), options)}
        methods = [kept[one.name] for one in wanted]
        settings = config.projection.model_copy(update={"claim_paths": 0})
        tables = project(book, methods, whole_scope(records, settings)).tables
        return Rerun(records, methods, RunByYear.of_today(tables, records, leading(methods).name))

    def with_judgement(self, judgement: Judgement, then: Config) -> "Rerun":
        if _acting(judgement) == _acting(self.records.config.judgement):
            return self
        names = [method.name for method in self.methods]
        selected = {entry.model for entry in judgement.select} - set(names)
        dropped = methods_of([spec for spec in then.models if spec.name in selected])
        return self._under({"judgement": judgement}, [*self.methods, *dropped])

    def with_lead(self, then: Config) -> "Rerun":
        """The years that no selection names take the model that led then."""
        lead = leading(methods_of(then.models))
        if lead.name == self.figures.lead:
            return self
        judgement = self.records.config.judgement
        rest = Selection(reason="It led then.", model=lead.name)
        judgement = judgement.model_copy(update={"select": [*judgement.select, rest]})
        return self.with_judgement(judgement, then)

    def with_assumptions(self, then: Config) -> "Rerun":
        """Those under `projection`, and the entries of the models that both runs have."""
        earlier = {method.name: method for method in methods_of(then.models)}
        wanted = [earlier.get(method.name, method) for method in self.methods]
        now = self.records.config.projection
        settings = now.model_copy(update=then.projection.model_dump(include=_ASSUMPTIONS))
        if settings == now and [one.spec for one in wanted] == [one.spec for one in self.methods]:
            return self
        return self._under({"projection": settings}, wanted)

    def with_horizon(self, max_development: int) -> "Rerun":
        if max_development == self.records.max_development:
            return self
        return self._under({"max_development": max_development}, self.methods)
