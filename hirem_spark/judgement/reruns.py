"""Today's claims, projected under other settings: with fewer entries, or an earlier run's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hirem_spark.config.base import stamp
from hirem_spark.config.judgement import OF_FITS
from hirem_spark.config.schema import Config
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import ExcessOfLoss, layers_of
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError
from hirem_spark.judgement.before_fit import Basis, JudgedBook
from hirem_spark.methods.interface import FitOptions, ReservingMethod, StoredMethod, stored_among
from hirem_spark.methods.registry import methods_of
from hirem_spark.methods.scope import Scope

# The top-level keys on which a projection depends, beside `input`, `models` and `projection`.
OF_BOOK = (
    "evaluation_date",
    "evaluation_period",
    "period",
    "accident_year_end",
    "max_development",
    "segment_by",
)


class NeedsFitError(InputError):
    """Valuing alone cannot give what is asked for."""


def projected_settings(config: Config, calendar: Calendar) -> dict[str, Any]:
    """What a stored projection depends on beside its input, by dotted key."""
    settings = config.model_dump(mode="json", include=set(OF_BOOK))
    when = "evaluation_date" if calendar.dated else "evaluation_period"
    settings[when] = settings[when] or calendar.to_json()["evaluation"]
    settings["max_development"] = config.max_development or calendar.periods
    # A method that needs only triangles is developed when it is valued.
    settings["models"] = [
        method.spec.model_dump(mode="json", exclude_defaults=True)
        for method in stored_among(methods_of(config.models))
    ]
    for key, value in config.projection.model_dump(mode="json").items():
        settings[f"projection.{key}"] = value
    entries = config.judgement.without_reasons()
    return settings | {f"judgement.{key}": entries[key] for key in OF_FITS}


def prices_of_stored(config: Config, methods: Sequence[ReservingMethod]) -> str | int | None:
    """The date or period of the prices at which the models of projection.model were fitted."""
    applied = stored_among(methods) if config.projection.model else []
    return applied[0].fitted_on.restatement.prices_at if applied else None


@dataclass(frozen=True)
class Rerunner:
    """Projects today's claims under other settings than the run's `config`, without paths."""

    config: Config
    methods: Sequence[ReservingMethod]
    # Today's, as they were read.
    records: Records

    def _book(self, config: Config, prices_at: str | int | None) -> tuple[JudgedBook, Scope]:
        records = self.records
        if _reading(config) != _reading(records.config):
            records = replace(records, config=config)
        settings = config.projection.model_copy(update={"claim_paths": 0})
        scope = replace(Scope.whole(config, records.calendar), settings=settings, with_range=False)
        return JudgedBook(records, config.judgement, prices_at), scope

    def _fitted(
        self, book: JudgedBook, wanted: Sequence[ReservingMethod], config: Config
    ) -> list[ReservingMethod]:
        """Fit a method again only if its entry or its book has changed."""
        today = {method.name: method for method in self.methods}
        same = [
            today[method.name]
            for method in wanted
            if method.name in today and today[method.name].spec == method.spec
        ]
        options = FitOptions(explain=False, uncertainty=config.projection.parameter_uncertainty)
        is_same_book = (
            config.judgement.of_fits.without_reasons()
            == self.config.judgement.of_fits.without_reasons()
        )
        if not is_same_book or config.projection.ibnr > self.config.projection.ibnr:
            same = book.refit(same, options)
        fitted = {method.name: method for method in same}
        if changed := [method for method in wanted if method.name not in fitted]:
            fitted |= {method.name: method for method in book.fit(changed, options)}
        return [fitted[method.name] for method in wanted]

    def under(self, config: Config, with_claims: bool) -> Basis:
        """Fit and project the configuration's models, under its assumptions and judgement."""
        book, scope = self._book(config, prices_of_stored(config, self.methods))
        request = book.request(replace(scope, with_claims=with_claims))
        basis, _ = book.project(self._fitted(book, _wanted(config, self.methods), config), request)
        return basis

    def of_earlier_fits(self, fits: Sequence[StoredMethod], config: Config) -> Basis:
        """Project an earlier run's fitted models. It takes a pass, but no fit."""
        book, scope = self._book(config, fits[0].fitted_on.restatement.prices_at)
        basis, _ = book.project(fits, replace(book.request(scope), is_whole_book=True))
        return basis

    def net(self, config: Config, layer: ExcessOfLoss, with_claims: bool) -> Basis | None:
        """Do as `under` does, on the claims net of a layer."""
        book, scope = self._book(config, prices_of_stored(config, self.methods))
        return book.project_net(layer, self.methods, replace(scope, with_claims=with_claims))

    def for_effects(self) -> dict[str, Callable[[], Basis | None]]:
        """The jobs, by their keys, that tell the effect of each entry that changes the fits."""
        judgement = self.config.judgement
        calendar = self.records.calendar
        entries = 0 if self.config.projection.model else len(list(judgement.of_fits.entries()))
        jobs: dict[str, Callable[[], Basis | None]] = {}
        for count in range(entries):
            config = self.config.model_copy(update={"judgement": judgement.first(count)})
            jobs[_key(config, calendar, None)] = partial(self.under, config, False)
            for layer in layers_of(config.valuation.reinsurance):
                jobs[_key(config, calendar, layer)] = partial(self.net, config, layer, False)
        return jobs


def _key(config: Config, calendar: Calendar, layer: ExcessOfLoss | None) -> str:
    """Name a rerun. It has each claim's own reserve only if the judgement sets some."""
    with_claims = bool(config.judgement.claim_reserves)
    return stamp(projected_settings(config, calendar), layer, with_claims)


@dataclass(frozen=True)
class Reruns:
    """Each is worked out once, and is stored with the run's own projection."""

    config: Config
    gross: Basis
    # A net basis is None if its layer takes all.
    net: Mapping[ExcessOfLoss, Basis | None]
    known: dict[str, Basis | None]
    # Gives today's records as they were read.
    records: Callable[[], Records]
    may_fit: bool

    @property
    def _rerunner(self) -> Rerunner:
        return Rerunner(self.config, self.gross.methods, self.records())

    def _differing_key(self, config: Config) -> str | None:
        settings = projected_settings(config, self.gross.calendar)
        today = projected_settings(self.config, self.gross.calendar)
        return next((name for name in settings if settings[name] != today[name]), None)

    def _rerun(
        self, config: Config, layer: ExcessOfLoss | None, work: Callable[[bool], Basis | None]
    ) -> Basis | None:
        key = _key(config, self.gross.calendar, layer)
        if key not in self.known and not self.may_fit:
            differs = self._differing_key(config) or "valuation.reinsurance"
            raise NeedsFitError(
                f"Configuration, previous: that run had another `{differs}`, and telling its part "
                "in the movement needs a fit. Run `reserve` with this `previous` once."
            )
        if key not in self.known:
            self.known[key] = work(bool(config.judgement.claim_reserves))
        return self.known[key]

    def under(self, config: Config) -> Basis:
        """Today's claims under the configuration's models, assumptions and judgement."""
        basis: Basis | None = self.gross
        if self._differing_key(config):
            basis = self._rerun(config, None, lambda claims: self._rerunner.under(config, claims))
        assert basis is not None
        return basis.with_methods(_wanted(config, self.gross.methods))

    def net_under(self, config: Config, layer: ExcessOfLoss) -> Basis | None:
        """The same net of a layer. A blend keeps its gross weights."""
        methods = self.under(config).methods

        def refit(with_claims: bool) -> Basis | None:
            return replace(self._rerunner, methods=methods).net(config, layer, with_claims)

        if layer in self.net and not self._differing_key(config):
            basis = self.net[layer]
        else:
            basis = self._rerun(config, layer, refit)
        return basis and basis.with_methods(methods)

    def of_earlier_fits(self, fits: Sequence[StoredMethod], config: Config) -> Basis:
        """Today's claims under an earlier run's fitted models."""
        key = stamp(
            projected_settings(config, self.gross.calendar), [fit.to_text() for fit in fits]
        )
        if key not in self.known:
            self.known[key] = self._rerunner.of_earlier_fits(fits, config)
        basis = self.known[key]
        assert basis is not None
        return basis


def _wanted(config: Config, today: Sequence[ReservingMethod]) -> list[ReservingMethod]:
    """The configuration's methods, and those of today's that the user passed from Python."""
    return [*methods_of(config.models), *(method for method in today if method.spec is None)]


def _reading(config: Config) -> tuple[Any, ...]:
    """The settings that the records' own sums and fits read."""
    return config.accident_year_end, config.max_development, config.projection
