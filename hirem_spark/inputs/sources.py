"""What each source must hold, and where its columns are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from hirem_spark.config.models import Layer
from hirem_spark.config.schema import Config, Input, Source
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.columns import BUILT_IN, OUTCOMES, RESERVED
from hirem_spark.inputs.headers import Wanted, plain, positions

REQUIRED = {
    "claims": ("claim_id", "report_date", "settlement_date"),
    "payments": ("claim_id", "date", "amount"),
    "case_reserves": ("claim_id", "date"),
    "snapshots": ("claim_id", "date", "report_date", "paid", "status"),
    "records": ("rep_period", "dev"),
}
OPTIONAL = {
    "claims": ("occurrence_date",),
    "payments": (),
    "case_reserves": ("case_reserve", "incurred"),
    "snapshots": ("occurrence_date", "incurred"),
    "records": (
        *("claim_id", "rep_month", "rep_delay", "claim_age", "case_reserve", "closing_reserve"),
        *("settlement", "reopening", "payment", "size", "recovery_size", "payment_count"),
    ),
}


def own_covariates(spec: Input) -> list[str]:
    """The user's covariates. Listing a built-in one offers it to the presets."""
    for name in spec.covariates:
        if name.lower() in RESERVED and name not in BUILT_IN:
            raise InputError(
                f"The covariate '{name}' has the name of a column of the records. Rename it, or leave it out."
            )
    return [name for name in dict.fromkeys(spec.covariates) if name not in BUILT_IN]


def own_layers(config: Config) -> list[Layer]:
    """Layers whose outcome is a column of the user's own."""
    layers = {layer.name: layer for model in config.models for layer in model.all_layers}
    return [layer for name, layer in layers.items() if name not in OUTCOMES]


@dataclass(frozen=True)
class SourceColumns:
    """The columns of `claims`, `payments`, `case_reserves`, `snapshots` or `records`."""

    name: str
    config: Config

    @property
    def spec(self) -> Input:
        assert self.config.input is not None
        return self.config.input

    @property
    def source(self) -> Source:
        return self.spec.sources.get(self.name, Source())

    @property
    def describes_claims(self) -> bool:
        return self.name not in ("payments", "case_reserves")

    @cached_property
    def columns(self) -> dict[str, tuple[str, bool]]:
        """For each of our names, the user's name and whether the column must be there."""
        required = list(REQUIRED[self.name])
        if self.name == "records":
            required += [layer.name for layer in own_layers(self.config)]
        known, mapped = [*required, *OPTIONAL[self.name]], self.source.columns
        for key in mapped.keys() - set(known):
            raise InputError(f"Configuration, input.{self.name}.columns: unknown key '{key}'. {suggest(key, known)}")
        return {key: (mapped.get(key, key), key in required or key in mapped) for key in known}

    @cached_property
    def described_by(self) -> list[str]:
        """Covariates, and the columns that segments and filters use."""
        if not self.describes_claims:
            return []
        for name in own_covariates(self.spec):
            for key in ("claim_id", "settlement_date", "paid", "incurred"):
                if key in self.columns and plain(name) == plain(self.columns[key][0]):
                    raise InputError(
                        f"'{name}' is the {key}, which cannot be a covariate. Take it out of input.covariates."
                    )
        rules = self.spec.filter
        return [*own_covariates(self.spec), *self.config.segment_by, *rules.include, *rules.exclude]

    @property
    def wanted(self) -> Wanted:
        return Wanted([*(name for name, _ in self.columns.values()), *self.described_by], self._choose)

    def _choose(self, header: Sequence[str], origin: str) -> dict[str, int]:
        found = {name: positions(name, header) for name in self.wanted.names}
        for key, (name, required) in self.columns.items():
            if required and not found[name]:
                raise InputError(
                    f"{origin} has no column '{name}'. {suggest(name, header)} "
                    f"Name the right one in input.{self.name}.columns.{key}."
                )
        for name in (name for name in self.described_by if not found[name]):
            raise InputError(
                f"{origin} has no column '{name}', which input.covariates, input.filter or segment_by names. "
                f"{suggest(name, header)}"
            )
        if self.name == "case_reserves" and not any(found[self.columns[key][0]] for key in OPTIONAL[self.name]):
            raise InputError(
                f"{origin} needs a column `case_reserve` or `incurred`. Name it in input.case_reserves.columns."
            )
        for name in self.spec.covariates if self.describes_claims else ():
            if name in BUILT_IN and name in header and name not in self.columns:
                raise InputError(
                    f"{origin}: the covariate '{name}' has the name of a built-in covariate. Rename the column, "
                    "or take it out of input.covariates to use the built-in one."
                )
        for name in (name for name, places in found.items() if len(places) > 1):
            raise InputError(f"{origin} has two columns named '{name}'. Rename one.")
        return {name: places[0] for name, places in found.items() if places}
