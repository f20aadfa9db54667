"""The keys of a configuration."""

from datetime import date
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from hirem_spark.config.base import OneOrMore, Place, Section, Text, Texts
from hirem_spark.config.dates import date_range, day_in_year
from hirem_spark.config.input import Input
from hirem_spark.config.judgement import SELECTED, Judgement
from hirem_spark.config.models import ModelSpec
from hirem_spark.config.questions import refuse_open_questions
from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.simulation import ClaimCount, Machine, Scenario, Seed

# A hundred years of months.
MAX_PERIODS = 1200
CALENDAR_YEAR_END = "12-31"
# The last day on which claims occur in the paper's simulations.
SIMULATED_EVALUATION_DATE = date(2020, 12, 31)


class ProjectionSettings(Section):
    """How the future is simulated."""

    paths: int = Field(
        default=1000, ge=1, le=1_000_000, description="How many futures to simulate."
    )
    seed: Seed = Field(
        default=1, description="The seed of the paths and of the cross-validation folds."
    )
    parameter_uncertainty: bool = Field(
        default=True, description="Whether the paths vary the parameters as well as the outcomes."
    )
    ibnr: bool = Field(default=True, description="Whether to reserve for unreported claims too.")
    tail_damping: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description=(
            "If it is set, the layers themselves run the tail, with a slope in age that shrinks "
            "by this factor each year. With `tail: layers` it is 0.7 by default."
        ),
    )
    future_inflation: float | None = Field(
        default=None,
        gt=-0.5,
        le=1,
        description=(
            "A yearly rate, such as 0.03, in place of the trend in the past payments. It acts on "
            "every method, but needs claims. For given triangles, use "
            "`judgement.inflation_index`."
        ),
    )
    claim_paths: int = Field(
        default=0,
        ge=0,
        le=10_000,
        description="How many claim-level paths to write to the table `paths`.",
    )
    model: Texts = Field(
        default=[], description="Stored models for the job `project` to apply to the input."
    )


_Rate = Annotated[float, Field(gt=-0.2, lt=1)]
_Level = Annotated[float, Field(gt=0, lt=1)]
_Correlation = Annotated[float, Field(ge=-1, le=1)]


class Discounting(Section):
    """A flat yearly `rate`, or a `curve` of yearly spot rates by term in years."""

    rate: _Rate | None = Field(default=None, description="A flat yearly rate, such as 0.03.")
    curve: dict[Annotated[float, Field(ge=0)], _Rate] = Field(
        default={}, description="Yearly spot rates by term in years."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.rate is None) == (not self.curve):
            raise ValueError("give either a `rate` or a `curve`.")
        return self


class Valuation(Section):
    """The bases on which the projected payments are valued, and the levels of the risk figures."""

    discounting: Discounting | None = Field(
        default=None, description="The interest at which future payments are discounted."
    )
    reinsurance: Reinsurance | None = Field(
        default=None, description="An excess of loss per claim, a quota share, or both."
    )
    levels: Annotated[list[_Level], OneOrMore] = Field(
        default=[0.95, 0.995],
        description="The levels of the value at risk and the tail value at risk.",
    )
    confidence: _Level = Field(
        default=0.75, description="The confidence level of the IFRS 17 risk adjustment."
    )
    calendar_risk: float = Field(
        default=1.0,
        ge=0,
        le=10,
        description=(
            "Scales the risk of a change in the level of future payments that the past does not "
            "show. 0 turns it off."
        ),
    )
    correlation: _Correlation | dict[Text, dict[Text, _Correlation]] | list[list[_Correlation]] = (
        Field(
            default=0.0,
            description=(
                "Between the segments' outcomes: one number, or a matrix by the segments' labels "
                "or in their order."
            ),
        )
    )

    @field_validator("levels")
    @classmethod
    def _distinct(cls, levels: list[float]) -> list[float]:
        return sorted(set(levels))


class Backtest(Section):
    """The past dates at which the models are tried against what was paid later."""

    dates: list[Annotated[int, Field(strict=True)] | date] = Field(
        min_length=1,
        description=(
            "The evaluation dates, as a list or as a range `{from, to, every}`. `every` is a "
            "day, week, month, quarter, half or year, or a multiple such as `4 months`. For "
            "input without dates, give the numbers of the periods."
        ),
    )
    horizon: int | None = Field(
        default=None,
        ge=1,
        le=MAX_PERIODS,
        description=(
            "Over how many periods each prediction is compared with what was paid. By default, "
            "through `max_development`."
        ),
    )

    @field_validator("dates", mode="before")
    @classmethod
    def _expand(cls, dates: Any) -> Any:
        if isinstance(dates, dict):
            return date_range(dates)
        return dates if isinstance(dates, list | tuple) else [dates]

    @field_validator("dates")
    @classmethod
    def _in_order(cls, dates: list[Any]) -> list[Any]:
        if len({type(one) for one in dates}) > 1:
            raise ValueError("give dates or period numbers, not both.")
        return sorted(set(dates))


class Study(Section):
    """The simulated portfolios on which the models are tried."""

    scenarios: Annotated[list[Scenario], OneOrMore, Field(min_length=1)] = Field(
        default=list(get_args(Scenario)),
        description="The scenarios of the simulation machine to run.",
    )
    portfolios: int = Field(
        default=100,
        ge=1,
        le=100_000,
        description="How many portfolios to simulate for each scenario.",
    )
    claims: ClaimCount = Field(
        default=125_000, description="How many claims occur in each portfolio."
    )
    seed: Seed = Field(default=1, description="The seed from which the portfolios are drawn.")
    parameters: Machine = Field(
        default=Machine(),
        description="The simulation machine's parameters, where they differ from the paper's.",
    )


class Tracking(Section):
    """Where the run is logged in MLflow."""

    enabled: bool = Field(default=True, description="Whether to log the run to MLflow.")
    uri: str | None = Field(
        default=None,
        description=(
            "The MLflow tracking server or database. By default it is `MLFLOW_TRACKING_URI`, the "
            "Databricks workspace, or `./mlflow.db`."
        ),
    )
    experiment: str | None = Field(
        default=None,
        description=(
            "The name of the MLflow experiment. By default it is the active one, or `hirem-spark`."
        ),
    )
    claim_tables: bool = Field(
        default=False,
        description=(
            "Whether tables with a row per claim, and the workbook's claim sheets, are logged."
        ),
    )


class Config(Section):
    """The settings of a job."""

    input: Input | None = Field(
        default=None, description="Where the claims are, and how to read and check them."
    )
    evaluation_date: date | None = Field(
        default=None,
        description=(
            "The date at which the reserve is set. By default it is `input.as_of`, or the last "
            "valuation of given triangles."
        ),
    )
    evaluation_period: int | None = Field(
        default=None, description="For input without dates, the number of the last observed period."
    )
    period: Literal["year", "half", "quarter", "month"] = Field(
        default="year", description="The length of a development period."
    )
    accident_year_end: Annotated[str, Field(pattern=r"^\d\d-\d\d$")] | None = Field(
        default=None,
        description=(
            "The day on which accident years end, as MM-DD. By default 12-31; given triangles "
            "keep their own origins."
        ),
    )
    max_development: int | None = Field(
        default=None,
        ge=1,
        le=MAX_PERIODS,
        description=(
            "For how many periods from its report a claim is followed in `rbns`, `ibnr` and "
            "`total`. By default, those that the data show. `outstanding` always runs to the end."
        ),
    )
    segment_by: Texts = Field(
        default=[], description="Columns whose combinations each get their own models."
    )
    models: Annotated[list[ModelSpec], OneOrMore] = Field(
        default_factory=lambda: [ModelSpec(name="chain_ladder"), ModelSpec(name="auto")],
        min_length=1,
        description=(
            "The models to fit and project. By default `[chain_ladder, auto]`, or `[blend, "
            "chain_ladder]` for given triangles."
        ),
    )
    projection: ProjectionSettings = Field(
        default=ProjectionSettings(),
        description="The paths, the seed and the assumptions about the future.",
    )
    valuation: Valuation = Field(
        default=Valuation(), description="Discounting, reinsurance, risk levels and correlation."
    )
    judgement: Judgement = Field(
        default=Judgement(), description="Where the actuary departs from the models, and why."
    )
    previous: Place | None = Field(
        default=None,
        description=(
            "The output folder or MLflow run id of an earlier run, from which the movement starts."
        ),
    )
    report: bool = Field(default=True, description="Whether to write the report and the workbook.")
    backtest: Backtest | None = Field(
        default=None, description="The past dates at which the job `backtest` tries the models."
    )
    study: Study | None = Field(
        default=None,
        description="The simulated portfolios on which the job `study` tries the models.",
    )
    engine: Literal["spark", "local"] | None = Field(
        default=None,
        description=(
            "Whether the work is done on Spark, or on this machine without a JVM. By default "
            "Spark is used if it can run. The figures are the same."
        ),
    )
    cores: int | None = Field(
        default=None,
        ge=1,
        description=(
            "How many cores the local engine uses. By default it takes all that memory allows. "
            "The figures do not depend on it."
        ),
    )
    output: Place | None = Field(
        default=None, description="The folder or URI that gets the results."
    )
    output_tables: Annotated[str, Field(pattern=r"^[^.]+(\.[^.]+)?$")] | None = Field(
        default=None, description="A catalog schema that also gets each result as a table."
    )
    tracking: Tracking = Field(
        default=Tracking(), description="Whether and where the run is logged in MLflow."
    )

    @property
    def models_and_members(self) -> list[ModelSpec]:
        """Every entry under `models`, at either depth."""
        return [one for model in self.models for one in (model, *(model.members or ()))]

    @field_validator("accident_year_end", mode="before")
    @classmethod
    def _is_a_day(cls, text: Any) -> Any:
        try:
            if text is not None:
                day_in_year(text, SIMULATED_EVALUATION_DATE.year)
        except (ValueError, AttributeError):
            raise ValueError("give a month and a day as MM-DD, such as 12-31.") from None
        return text

    @model_validator(mode="before")
    @classmethod
    def _nothing_left_to_choose(cls, data: Any) -> Any:
        refuse_open_questions(data)
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [model.name.lower() for model in self.models]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two models are named '{name}'. Give each its own `name`.")
        if self.judgement.select and SELECTED in names:
            raise ValueError(f"judgement.select makes the model '{SELECTED}'. Rename yours.")
        if self.output_tables and self.engine == "local":
            raise ValueError("`output_tables` needs Spark. Remove it, or set engine: spark.")
        records = self.input is not None and self.input.records is not None
        if self.input and records and (self.evaluation_date or self.input.as_of):
            raise ValueError("records input has no dates. Use `evaluation_period`.")
        if records and self.accident_year_end:
            raise ValueError("records input has no dates. Remove `accident_year_end`.")
        triangles = self.input is not None and self.input.triangles is not None
        if self.evaluation_date and triangles and self.evaluation_period is not None:
            raise ValueError("give `evaluation_date` or `evaluation_period`, not both.")
        if triangles and "models" not in self.model_fields_set:
            # The section is frozen, and the usual default needs claims.
            self.__dict__["models"] = [ModelSpec(name="blend"), ModelSpec(name="chain_ladder")]
        if not records and not triangles:
            if self.evaluation_period is not None:
                raise ValueError("`evaluation_period` is for records input. Use `evaluation_date`.")
            self.__dict__["accident_year_end"] = self.accident_year_end or CALENDAR_YEAR_END
        return self
