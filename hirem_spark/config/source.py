"""The keys of one table under `input`."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from hirem_spark.config.base import Place, Section, Text, Texts

# The columns that may be given as a list, which is added up.
ADDED_COLUMNS = ("amount", "paid", "incurred", "case_reserve", "recovery")


def _check_column(key: str, given: str | list[str] | None, may_be_null: bool) -> None:
    if given is None and not may_be_null:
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

    # The columns for which null says that there is none to read.
    NULLABLE: ClassVar[tuple[str, ...]] = ("settlement_date",)

    path: Place | None = Field(
        default=None, description="A file, folder, glob or URI, from the configuration's folder."
    )
    table: str | None = Field(
        default=None, description="A table in Spark's catalog, in place of a path."
    )
    columns: dict[str, Text | list[Text] | None] = Field(
        default={},
        description=(
            "Your name for each column, where it differs from ours. An amount may be a list of "
            "columns, which are added up."
        ),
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
            _check_column(key, given, key in cls.NULLABLE)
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


class Amounts(Source):
    """A source of amounts on claims, whose rows may be of several kinds."""

    NULLABLE: ClassVar[tuple[str, ...]] = ("recovery",)

    only: dict[Text, Texts] = Field(
        default={}, description="For each column, the values on the rows that belong to the source."
    )
    subtract: dict[Text, Texts] = Field(
        default={}, description="For each column, the values on the rows that are recoveries."
    )


class Snapshots(Amounts):
    """A source of loss runs, with the meaning of its statuses."""

    NULLABLE: ClassVar[tuple[str, ...]] = ("recovery", "status", "incurred", "case_reserve")

    closed: Texts = Field(default=[], description="The statuses that mean a claim is closed.")
    open: Texts = Field(default=[], description="The statuses that mean it is open.")

    @property
    def has_status(self) -> bool:
        """Whether a column says which claims are closed. If none does, their case reserves do."""
        return self.columns.get("status", "status") is not None

    @model_validator(mode="after")
    def _check_meanings(self) -> Self:
        if self.has_status and not self.closed:
            raise ValueError(
                "`closed` is required: list the statuses that mean a claim is closed. If the loss "
                "runs have no status, set columns.status to null."
            )
        if not self.has_status and (self.closed or self.open):
            raise ValueError("columns.status is null, so remove `closed` and `open`.")
        if self.columns.get("incurred") and self.columns.get("case_reserve"):
            raise ValueError("name `incurred` or `case_reserve` under `columns`, not both.")
        return self
