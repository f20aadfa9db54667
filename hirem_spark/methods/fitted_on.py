"""What a stored method knows of the book of its fit, and the records that it cannot value."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.choices import Restatement
from hirem_spark.development.portfolio import Records
from hirem_spark.development.severity import Load
from hirem_spark.errors import InputError
from hirem_spark.methods import stored_form

# How many of a model's segments a message lists.
_SEGMENTS_SHOWN = 10


@dataclass(frozen=True)
class FittedOn:
    """The book that a method was fitted on."""

    calendar: Calendar
    max_development: int
    # The configuration's `input` and `segment_by` without the paths, to read new claims alike.
    reading: dict[str, Any]
    # The covariates that it uses, each as "text" or "number".
    kinds: dict[str, str]
    # The digest of the input, by which the book is known again. Empty where that is not stored.
    fingerprint: str = ""

    @classmethod
    def of(cls, records: Records, used: Collection[str]) -> "FittedOn":
        """For a fit that uses these of the records' columns."""
        kinds = {name: kind for name, kind in records.kinds.items() if name in used}
        reading = reading_of(records)
        return cls(records.calendar, records.max_development, reading, kinds, records.fingerprint)

    @property
    def restatement(self) -> Restatement:
        """What a judgement had done to the amounts that were fitted."""
        return Restatement(**self.reading.get("restated", {}))

    @property
    def loads(self) -> dict[str, Load]:
        """By segment: the threshold at which claims were capped, and the load for their excess."""
        return {segment: Load(**keys) for segment, keys in self.reading.get("loads", {}).items()}

    @property
    def has_exclusions(self) -> bool:
        """Whether a judgement had left anything out of the fit."""
        return "excluded" in self.reading

    def is_book_of(self, records: Records) -> bool:
        return records.calendar == self.calendar and records.fingerprint == self.fingerprint

    def to_json(self) -> dict[str, Any]:
        return stored_form.to_json(self)

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "FittedOn":
        return stored_form.from_json(cls, keys)


def reading_of(records: Records) -> dict[str, Any]:
    """How the input was read, as JSON, without where it lives or the date that it runs to."""
    config = records.config
    assert config.input is not None
    keys = config.input.model_dump(
        mode="json", exclude_defaults=True, exclude={"simulated", "as_of"}
    )
    for name in config.input.sources:
        source = keys.setdefault(name, {})
        source.pop("path", None)
        source.pop("table", None)
    judged: dict[str, Any] = {}
    if records.restatement:
        judged["restated"] = asdict(records.restatement)
    if records.loads:
        judged["loads"] = {segment: asdict(load) for segment, load in records.loads.items()}
    if records.left_out:
        judged["excluded"] = [entry.in_words() for entry in config.judgement.exclude]
    return judged | {
        "input": keys,
        "segment_by": config.segment_by,
        "payment_labels": asdict(records.payment_labels),
    }


def refuse_other_covariates(model: str, needed: Mapping[str, str], records: Records) -> None:
    """Stop unless the records have each of the covariates, and of its kind."""
    kinds = records.kinds
    for name, kind in needed.items():
        if name not in kinds:
            raise InputError(
                f"Model '{model}' uses '{name}', which these claims lack. Add it to the input."
            )
        if kind != kinds[name]:
            raise InputError(
                f"Model '{model}' was fitted with '{name}' as {kind}, but here it is "
                f"{kinds[name]}. Use the same input.categorical as in the fit."
            )


def refuse_new_segments(model: str, fitted: Collection[str], records: Records) -> None:
    """Stop if the records have a segment that was not fitted."""
    known = ", ".join(list(fitted)[:_SEGMENTS_SHOWN])
    for segment in records.triangles:
        if segment not in fitted:
            raise InputError(
                f"Model '{model}' has no segment '{segment}'; it has {known}. Use the same "
                "segment_by, leave the segment out with input.filter, or fit again."
            )
