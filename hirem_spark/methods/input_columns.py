"""The columns that a stored method reads from new claims."""

from dataclasses import dataclass
from typing import Any

from hirem_spark.inputs.columns import BUILT_IN, HISTORY, OUTCOMES
from hirem_spark.inputs.labels import PaymentLabels
from hirem_spark.inputs.sources import OPTIONAL, REQUIRED, default_name
from hirem_spark.methods.interface import StoredMethod


@dataclass(frozen=True)
class InputColumn:
    """A column that a logged model's `predict` reads."""

    name: str
    required: bool


def names_in(mapped: str | list[str] | None) -> list[str]:
    """An entry of a source's `columns` is a name, a list of names that are added up, or none."""
    if isinstance(mapped, str):
        return [mapped]
    return list(mapped or ())


class InputOfFit:
    """How the book that a method was fitted on was read."""

    def __init__(self, method: StoredMethod) -> None:
        self.kinds = method.fitted_on.kinds
        self._reading = method.fitted_on.reading
        # The configuration's `input`, without paths.
        self.keys: dict[str, Any] = self._reading["input"]
        self.segment_by: list[str] = self._reading["segment_by"]
        specs = [method.spec, *(method.spec.members or ())]
        layers = [layer.name for spec in specs for layer in spec.all_layers]
        self._own_outcomes = [name for name in layers if name not in OUTCOMES]

    def source(self, name: str) -> dict[str, Any]:
        """The settings of a source, such as `payments`."""
        return self.keys.get(name, {})

    @property
    def main_source(self) -> str:
        """The source that describes the claims."""
        for source in ("snapshots", "records", "triangles"):
            if source in self.keys:
                return source
        return "claims"

    @property
    def covariates(self) -> list[str]:
        """Those of the fit's covariates that the method uses."""
        return [name for name in self.keys.get("covariates", []) if name in self.kinds]

    @property
    def needs_payments(self) -> bool:
        """Whether the method uses what a claim has been paid so far."""
        return any(name in self.kinds for name in HISTORY)

    @property
    def payment_labels(self) -> PaymentLabels:
        return PaymentLabels(**self._reading["payment_labels"])

    def _named(self, source: str, key: str, required: bool) -> list[InputColumn]:
        mapped = self.source(source).get("columns", {}).get(key, default_name(key))
        return [InputColumn(name, required) for name in names_in(mapped)]

    def _kinds_of_row(self, source: str, required: bool) -> list[InputColumn]:
        """The columns that tell payments from recoveries, and from rows of other kinds."""
        settings = self.source(source)
        names = [*settings.get("only", {}), *settings.get("subtract", {})]
        return [InputColumn(name, required) for name in names]

    def _of_sources(self) -> list[InputColumn]:
        main = self.main_source
        columns = []
        for key in (*REQUIRED[main], *OPTIONAL[main]):
            columns += self._named(main, key, required=key in REQUIRED[main])
        columns += self._kinds_of_row(main, required=True)
        if main == "claims":
            columns += self._named("payments", "date", self.needs_payments)
            columns += self._named("payments", "amount", self.needs_payments)
            columns += self._named("payments", "recovery", required=False)
            columns += self._kinds_of_row("payments", self.needs_payments)
            if "case_reserve" in self.kinds:
                columns.append(InputColumn("case_reserve", required=True))
        if main == "records":
            for outcome in self._own_outcomes:
                columns += self._named(main, outcome, required=True)
        return columns

    def _describing(self) -> list[InputColumn]:
        """Covariates, and the columns of segments and filters."""
        names = [name for name in self.covariates if name not in BUILT_IN]
        names += self.segment_by
        for rules in self.keys.get("filter", {}).values():
            names += rules
        optional = [] if self.needs_payments else self.payment_labels.columns
        return [InputColumn(name, required=name not in optional) for name in names]

    def columns(self) -> list[InputColumn]:
        """All that the method reads, under the names that they had in the fit."""
        required: dict[str, bool] = {}
        for column in (*self._of_sources(), *self._describing()):
            required[column.name] = required.get(column.name, False) or column.required
        return [InputColumn(name, is_required) for name, is_required in required.items()]


def input_columns(method: StoredMethod) -> list[InputColumn]:
    """The columns that the method reads, under the names that they had in the fit."""
    return InputOfFit(method).columns()
