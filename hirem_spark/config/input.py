"""The keys under `input`."""

from datetime import date
from typing import Any, Self

from pydantic import Field, StrictInt, model_validator

from hirem_spark.config.base import Section, Text, Texts
from hirem_spark.config.simulation import Simulated
from hirem_spark.config.source import Amounts, Snapshots, Source
from hirem_spark.config.triangles import Triangles

# A judgement, which guards against a list of all the columns of a wide export.
MAX_COVARIATES = 200
# The keys of `input` that are read from a file, a table or a DataFrame.
TABLES = ("claims", "payments", "case_reserves", "snapshots", "records", "triangles", "premium")
# What each check can do with the rows it finds.
TREATMENTS = {
    "missing_values": ("stop", "drop"),
    "conflicting_claims": ("stop", "sum", "keep_first", "keep_last"),
    "identical_payments": ("stop", "keep", "drop"),
    "same_day_totals": ("stop", "keep_last", "keep_first", "largest"),
    "payments_without_claim": ("stop", "drop"),
    "payments_before_report": ("stop", "move", "drop"),
    "report_before_occurrence": ("stop", "move"),
    "settlement_before_report": ("stop", "move", "open"),
    "unknown_status": ("stop", "open", "closed"),
    "valued_before_report": ("stop", "move", "drop"),
    "missing_valuations": ("stop", "carry"),
    "reported_before_valuations": ("stop", "drop"),
    "dev_numbering": ("stop", "months", "from_zero"),
    "absent_claims": ("stop", "keep", "close"),
    "several_currencies": ("stop", "accept"),
    "wrong_totals": ("stop", "accept"),
    "doubtful_amounts": ("stop", "accept"),
    "doubtful_dates": ("stop", "accept"),
    "doubtful_statuses": ("stop", "accept"),
    "incomplete_periods": ("stop", "accept"),
    "no_open_claims": ("stop", "accept"),
}


class Checks(Section):
    """What each data check does with the rows that it finds."""

    missing_values: str = Field(
        default="stop",
        description="What to do with a row that lacks an id, date, amount or status.",
    )
    conflicting_claims: str = Field(
        default="stop", description="What to do when the rows of one claim or valuation differ."
    )
    identical_payments: str | None = Field(
        default=None,
        description=(
            "What to do with repeats of a payment's claim, date and amount. By default they are "
            "kept with a warning, but the job stops if they are over 5% of the payments, or in "
            "two files."
        ),
    )
    same_day_totals: str = Field(
        default="stop", description="Which of one day's running totals is last, if that is unclear."
    )
    payments_without_claim: str = Field(
        default="stop", description="What to do with a payment whose claim is not in the input."
    )
    payments_before_report: str = Field(
        default="stop", description="What to do with a payment dated before its claim's report."
    )
    report_before_occurrence: str = Field(
        default="move", description="What to do with a claim reported before it occurred."
    )
    settlement_before_report: str = Field(
        default="stop", description="What to do with a claim settled before its report."
    )
    unknown_status: str = Field(
        default="stop",
        description="What to do with a status that is under neither `closed` nor `open`.",
    )
    valued_before_report: str = Field(
        default="stop", description="What to do with a valuation dated before its claim's report."
    )
    missing_valuations: str = Field(
        default="stop", description="What to do with a period end that has no valuation."
    )
    reported_before_valuations: str = Field(
        default="stop",
        description="What to do with claims from a period before the first valuation.",
    )
    dev_numbering: str = Field(
        default="stop", description="How to read records whose `dev` does not count 1, 2, 3."
    )
    absent_claims: str | None = Field(
        default=None,
        description=(
            "What to do with open claims that a loss run no longer lists. By default they are "
            "kept with a warning, but the job stops if they are over 5% of the open claims, "
            "unless the file lists only changes."
        ),
    )
    several_currencies: str = Field(
        default="stop", description="What to do when a column names more than one currency."
    )
    wrong_totals: str | None = Field(
        default=None,
        description=(
            "What to do when a file's rows do not add up to its totals row. By default the job "
            "stops if they differ by over 1%."
        ),
    )
    doubtful_amounts: str = Field(
        default="stop", description="What to do when amounts contradict what they are said to be."
    )
    doubtful_dates: str = Field(
        default="stop", description="What to do when dates contradict what they are said to be."
    )
    doubtful_statuses: str = Field(
        default="stop", description="What to do when payments or dates contradict the statuses."
    )
    incomplete_periods: str = Field(
        default="stop",
        description="What to do with periods that have far too few payments, claims or closures.",
    )
    no_open_claims: str = Field(
        default="stop", description="What to do with a book in which every claim is closed."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check, treatments in TREATMENTS.items():
            if getattr(self, check) not in (*treatments, None):
                raise ValueError(
                    f"{check} takes {' or '.join(treatments)}, not '{getattr(self, check)}'."
                )
        return self


class Filter(Section):
    """Which claims or payments are kept, by the values of their columns, in any spelling."""

    include: dict[Text, Texts] = Field(
        default={}, description="For each column, the only values to keep."
    )
    exclude: dict[Text, Texts] = Field(
        default={}, description="For each column, the values to leave out."
    )


class Input(Section):
    """The claims: a ledger, loss runs, ready-made records or a simulated portfolio.

    Triangles may stand in for them.
    """

    claims: Source | None = Field(
        default=None, description="A ledger's claims, with their dates of report and settlement."
    )
    payments: Amounts | None = Field(
        default=None, description="A ledger's payments, each with its claim, date and amount."
    )
    case_reserves: Amounts | None = Field(
        default=None,
        description="The dated case reserves or incurred amounts, if they are kept apart.",
    )
    snapshots: Snapshots | None = Field(
        default=None,
        description="Loss runs: each claim's paid and status at a series of valuations.",
    )
    records: Source | None = Field(
        default=None, description="Ready-made records, with one row per claim and period."
    )
    triangles: Triangles | None = Field(
        default=None, description="Triangles in place of claims: a row per cell, or a wide sheet."
    )
    premium: Source | None = Field(
        default=None, description="The premium of each segment and accident year."
    )
    simulated: Simulated | None = Field(
        default=None, description="A portfolio from the paper's simulation machine."
    )
    covariates: Texts = Field(
        default=[], max_length=MAX_COVARIATES, description="The columns that models may use."
    )
    categorical: Texts = Field(default=[], description="The covariates whose numbers are codes.")
    as_of: date | None = Field(
        default=None,
        description=(
            "The date through which the data are complete. By default it is the end of their "
            "last month."
        ),
    )
    complete_from: StrictInt | date | None = Field(
        default=None,
        description="The date, or numbered period, from which the data are complete and fitted on.",
    )
    trusted_covariates: Texts = Field(
        default=[],
        description="The covariates that were known in time, though they seem to know the outcome.",
    )
    filter: Filter = Field(
        default=Filter(),
        description="Which claims or payments to keep, by the values of their columns.",
    )
    checks: Checks = Field(
        default=Checks(), description="The treatment of each kind of fault in the data."
    )

    @model_validator(mode="before")
    @classmethod
    def _simulated_type(cls, data: Any) -> Any:
        """A simulated portfolio has the covariate `type`, unless others are listed."""
        if isinstance(data, dict) and data.get("simulated") is not None:
            return {"covariates": ["type"]} | data
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.claims is None) != (self.payments is None):
            raise ValueError(
                "a ledger needs both `claims` and `payments`. They may name the same file."
            )
        kinds = (self.claims, self.snapshots, self.records, self.triangles, self.simulated)
        given = [kind for kind in kinds if kind is not None]
        if len(given) != 1:
            raise ValueError(
                "give exactly one of `claims` with `payments`, `snapshots`, `records`, "
                "`triangles` or `simulated`."
            )
        if self.case_reserves and not (self.claims or self.snapshots):
            raise ValueError("`case_reserves` goes with a ledger or with `snapshots`.")
        if self.case_reserves and self.snapshots:
            for key in ("incurred", "case_reserve"):
                if self.snapshots.columns.get(key):
                    raise ValueError(f"give `case_reserves` or snapshots.columns.{key}, not both.")
        if self.claims and (self.claims.amounts or self.claims.sign):
            raise ValueError("`claims` hold no money. Move `amounts` and `sign` to `payments`.")
        if self.payments and self.payments.subtract and self.payments.amounts == "cumulative":
            raise ValueError("running totals have no rows to subtract. Remove payments.subtract.")
        for name in self.categorical:
            if name not in self.covariates:
                raise ValueError(
                    f"'{name}' is under `categorical` but not under `covariates`. Add it there."
                )
        return self

    @property
    def sources(self) -> dict[str, Source]:
        """The sources that are given, by their keys."""
        sources = {name: getattr(self, name) for name in TABLES}
        return {name: source for name, source in sources.items() if source is not None}
