"""The keys under `input`. docs/input.md describes each."""

from datetime import date
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hirem_spark.config.base import Place, Section, Text, Texts
from hirem_spark.config.simulation import Simulated

# A judgement, which guards against a list of all the columns of a wide export.
MAX_COVARIATES = 200
# The keys of `input` that are read from a file, a table or a DataFrame.
TABLES = ("claims", "payments", "case_reserves", "snapshots", "records", "triangles", "premium")
# What each check can do with the rows it finds.
TREATMENTS = {
    "missing_values": ("stop", "drop"),
    "conflicting_claims": ("stop", "sum", "keep_first", "keep_last"),
    "identical_payments": ("stop", "keep", "drop"),
    "payments_without_claim": ("stop", "drop"),
    "payments_before_report": ("stop", "move", "drop"),
    "report_before_occurrence": ("stop", "move"),
    "settlement_before_report": ("stop", "move", "open"),
    "unknown_status": ("stop", "open", "closed"),
    "valued_before_report": ("stop", "move", "drop"),
    "missing_valuations": ("stop", "carry"),
    "reported_before_valuations": ("stop", "drop"),
    "dev_numbering": ("stop", "months", "from_zero"),
}
# The columns that may be given as a list, which is added up.
ADDED_COLUMNS = ("amount", "paid", "incurred", "case_reserve")


def _check_column(key: str, given: str | list[str] | None) -> None:
    if given is None and key != "settlement_date":
        raise ValueError(f"{key} needs the name of a column. Give one, or remove the key.")
    if not isinstance(given, list):
        return
    if key not in ADDED_COLUMNS:
        raise ValueError(f"{key} takes one column. Only {', '.join(ADDED_COLUMNS)} take a list.")
    if not given or len(set(given)) < len(given):
        raise ValueError(f"{key} must list at least one column, and each only once.")


class Source(Section):
    """Where one table of the input is, and how it is written.

    With neither `path` nor `table`, the Python call supplies a DataFrame.
    """

    path: Place | None = Field(
        default=None, description="A file, folder, glob or URI, from the configuration's folder."
    )
    table: str | None = Field(
        default=None, description="A table in Spark's catalog, in place of a path."
    )
    columns: dict[str, Text | list[Text] | None] = Field(
        default={}, description="Your name for each column, where it differs from the product's."
    )
    # Unless these are set, the source's usual reading is taken and checked against the values.
    amounts: Literal["incremental", "cumulative"] | None = Field(
        default=None, description="Whether the amounts are movements or running totals."
    )
    sign: Literal[1, -1] | None = Field(
        default=None, description="The sign of a payment: -1 where payments are booked as credits."
    )
    # The rest are found from the file, unless given.
    sheet: Text | None = Field(
        default=None, description="The sheet of a workbook, where several could be meant."
    )
    encoding: str | None = Field(
        default=None, description="The encoding of a text file, such as utf-8 or cp1252."
    )
    delimiter: str | None = Field(
        default=None,
        min_length=1,
        max_length=1,
        description="The character between the values of a text file.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, where the values do not show it."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None,
        description="The order of day, month and year, where the values do not show it.",
    )
    time_zone: str | None = Field(
        default=None, description="The zone in which timestamps are dated, such as Europe/Brussels."
    )

    @field_validator("columns")
    @classmethod
    def _check_columns(
        cls, columns: dict[str, str | list[str] | None]
    ) -> dict[str, str | list[str] | None]:
        for key, given in columns.items():
            _check_column(key, given)
        return columns

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "ascii", "ignore")
        except LookupError:
            raise ValueError(
                f"'{name}' is not an encoding. Use a name such as utf-8, cp1252 or cp1250."
            ) from None
        return name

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
    """A source of loss runs, with the meaning of its statuses."""

    closed: Texts = Field(min_length=1, description="The statuses that mean a claim is closed.")
    open: Texts = Field(
        default=[], description="The statuses that mean it is open; by default, all the others."
    )


class Checks(Section):
    """What each data check does with the rows that it finds."""

    missing_values: str = Field(
        default="stop",
        description="What to do with a row that lacks an id, date, amount or status.",
    )
    conflicting_claims: str = Field(
        default="stop", description="What to do when the rows of one claim or valuation differ."
    )
    # Unless set: kept within one file, and stopped across files.
    identical_payments: str | None = Field(
        default=None, description="What to do with repeats of a payment's claim, date and amount."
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check, treatments in TREATMENTS.items():
            if getattr(self, check) not in (*treatments, None):
                raise ValueError(
                    f"{check} takes {' or '.join(treatments)}, not '{getattr(self, check)}'."
                )
        return self


class Filter(Section):
    """Which claims or payments are kept, by the values of their columns, in any letter case."""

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
    payments: Source | None = Field(
        default=None, description="A ledger's payments, each with its claim, date and amount."
    )
    case_reserves: Source | None = Field(
        default=None,
        description="The dated case reserves or incurred amounts that go with a ledger.",
    )
    snapshots: Snapshots | None = Field(
        default=None,
        description="Loss runs: each claim's paid and status at a series of valuations.",
    )
    records: Source | None = Field(
        default=None, description="Ready-made records, with one row per claim and period."
    )
    triangles: Source | None = Field(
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
        default=None, description="The date through which the data are complete."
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
        if self.case_reserves and not self.claims:
            raise ValueError(
                "`case_reserves` goes with a ledger. Snapshots carry theirs in `incurred`."
            )
        if self.claims and (self.claims.amounts or self.claims.sign):
            raise ValueError("`claims` hold no money. Move `amounts` and `sign` to `payments`.")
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
