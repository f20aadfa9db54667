"""The keys of a treaty."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hirem_spark.config.base import Section


class Terms(Section):
    """Per claim, `limit` in excess of `retention`; and then a quota share of what is kept."""

    retention: float | None = Field(
        default=None, ge=0, description="What the insurer keeps of each claim's cumulative paid."
    )
    limit: float | None = Field(
        default=None,
        gt=0,
        description="The most that the reinsurer pays on one claim; by default, no limit.",
    )
    quota_share: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The share that is ceded, such as 0.3, of what the excess of loss leaves.",
    )

    @model_validator(mode="after")
    def _limit_needs_retention(self) -> Self:
        if self.limit is not None and self.retention is None:
            raise ValueError("a `limit` needs a `retention`.")
        return self

    def alone(self) -> "Terms":
        """Give these terms, without those of any other year."""
        return Terms(retention=self.retention, limit=self.limit, quota_share=self.quota_share)


class Reinsurance(Terms):
    """The terms of every accident year, but for those that have their own."""

    by_accident_year: dict[Annotated[int, Field(ge=1000)], Terms] = Field(
        default={},
        description="Other terms for some accident years. Each entry is complete in itself.",
    )

    @model_validator(mode="after")
    def _cedes_something(self) -> Self:
        if not self.model_fields_set & {"retention", "quota_share", "by_accident_year"}:
            raise ValueError("give a `retention`, a `quota_share` or terms `by_accident_year`.")
        return self

    def terms_in(self, accident_year: int) -> Terms:
        return self.by_accident_year.get(accident_year, self)
