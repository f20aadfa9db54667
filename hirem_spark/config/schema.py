"""The keys of a configuration. docs/configuration.md describes each."""

from datetime import date
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from hirem_spark.config.base import OneOrMore, Section, Text, Texts
from hirem_spark.config.dates import date_range
from hirem_spark.config.models import ModelSpec
from hirem_spark.config.simulation import ClaimCount, Machine, Scenario, Seed, Simulated

MAX_PERIODS = 1200
SIMULATED_EVALUATION_DATE = date(2020, 12, 31)
TABLES = ("claims", "payments", "snapshots", "records")


class Source(Section):
    """With neither `path` nor `table`, the Python call supplies a DataFrame."""

    path: Text | None = None
    table: str | None = None
    columns: dict[str, Text] = {}

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, data: Any) -> Any:
        return {"path": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path and self.table:
            raise ValueError("give a `path` or a `table`, not both.")
        return self


class Snapshots(Source):
    closed: Texts = Field(min_length=1)


class Filter(Section):
    include: dict[Text, Texts] = {}
    exclude: dict[Text, Texts] = {}


class Input(Section):
    claims: Source | None = None
    payments: Source | None = None
    snapshots: Snapshots | None = None
    records: Source | None = None
    simulated: Simulated | None = None
    covariates: Texts = []
    categorical: Texts = []
    as_of: date | None = None
    filter: Filter = Filter()

    @model_validator(mode="before")
    @classmethod
    def _simulated_type(cls, data: Any) -> Any:
        simulated = isinstance(data, dict) and data.get("simulated") is not None
        return {"covariates": ["type"]} | data if simulated else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.claims is None) != (self.payments is None):
            raise ValueError("a ledger needs both `claims` and `payments`. They may name the same file.")
        if sum(source is not None for source in (self.claims, self.snapshots, self.records, self.simulated)) != 1:
            raise ValueError("give exactly one of `claims` with `payments`, `snapshots`, `records` or `simulated`.")
        for name in set(self.categorical) - set(self.covariates):
            raise ValueError(f"'{name}' is under `categorical` but not under `covariates`. Add it there.")
        return self

    @property
    def sources(self) -> dict[str, Source]:
        return {name: source for name in TABLES if (source := getattr(self, name)) is not None}


class Projection(Section):
    paths: int = Field(1000, ge=1, le=1_000_000)
    seed: Seed = 1
    parameter_uncertainty: bool = False
    claim_paths: int = Field(0, ge=0, le=10_000)
    model: Texts = []

    @field_validator("parameter_uncertainty")
    @classmethod
    def _process_noise_only(cls, wanted: bool) -> bool:
        if wanted:
            raise ValueError("this version simulates process noise only. Set it to false.")
        return wanted


class Backtest(Section):
    dates: list[date] = Field(min_length=1)
    horizon: int | None = Field(None, ge=1, le=MAX_PERIODS)

    @field_validator("dates", mode="before")
    @classmethod
    def _expand(cls, dates: Any) -> Any:
        if isinstance(dates, dict):
            return date_range(dates)
        return dates if isinstance(dates, list | tuple) else [dates]

    @field_validator("dates")
    @classmethod
    def _in_order(cls, dates: list[date]) -> list[date]:
        return sorted(set(dates))


class Study(Section):
    scenarios: Annotated[list[Scenario], OneOrMore, Field(min_length=1)] = list(get_args(Scenario))
    portfolios: int = Field(100, ge=1, le=100_000)
    claims: ClaimCount = 125_000
    seed: Seed = 1
    parameters: Machine = Machine()


class Tracking(Section):
    enabled: bool = True
    uri: str | None = None
    experiment: str | None = None


class Config(Section):
    input: Input | None = None
    evaluation_date: date | None = None
    evaluation_period: int | None = None
    period: Literal["year", "half", "quarter", "month"] = "year"
    max_development: int | None = Field(None, ge=1, le=MAX_PERIODS)
    segment_by: Texts = []
    models: Annotated[list[ModelSpec], OneOrMore] = Field(
        default_factory=lambda: [ModelSpec(name="chain_ladder"), ModelSpec(name="glm")], min_length=1
    )
    projection: Projection = Projection()
    backtest: Backtest | None = None
    study: Study | None = None
    engine: Literal["spark", "local"] | None = None
    output: Text | None = None
    tracking: Tracking = Tracking()

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [model.name.lower() for model in self.models]
        for name in {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two models are named '{name}'. Give each its own `name`.")
        records = self.input is not None and self.input.records is not None
        if self.input and records and (self.evaluation_date or self.input.as_of):
            raise ValueError("records input has no dates. Use `evaluation_period`.")
        if not records and self.evaluation_period is not None:
            raise ValueError("`evaluation_period` is for records input. Use `evaluation_date`.")
        return self

    @property
    def hierarchical_models(self) -> list[ModelSpec]:
        return [model for model in self.models if model.preset != "chain_ladder"]
