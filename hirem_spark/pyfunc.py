"""What `mlflow.pyfunc.load_model` loads. Logged models name this module, so it must stay here."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark.config.input import TABLES
from hirem_spark.config.loading import load_config
from hirem_spark.config.schema import Config
from hirem_spark.development.building.read import Data, read_input
from hirem_spark.development.building.records import records_at
from hirem_spark.engines.local import LocalEngine
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.headers import positions
from hirem_spark.inputs.sources import OPTIONAL, REQUIRED
from hirem_spark.inputs.values.days import to_date
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.methods.input_columns import InputOfFit, names_in
from hirem_spark.methods.interface import StoredMethod
from hirem_spark.methods.registry import read_method
from hirem_spark.methods.scope import Scope
from hirem_spark.progress import log
from hirem_spark.storage.mlflow_runs.logged_model import leave_input_as_given
from hirem_spark.workflows.projecting import unjudged_tables

# What the signature gives for a parameter that was not passed.
_NOT_GIVEN = (None, "", -1)


@dataclass(frozen=True)
class _Source:
    """A source's settings, and its rows."""

    settings: dict[str, Any]
    rows: pd.DataFrame

    def name_of(self, key: str) -> Any:
        return self.settings.get("columns", {}).get(key, key)


def _find(frame: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of that name, in any letter case and spacing, as the reader of a file finds it."""
    found = positions(name, [str(label) for label in frame.columns])
    return frame.iloc[:, found[0]] if found else None


def _named(source: dict[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    """The source's settings for a frame whose columns have the fit's names, or the product's."""
    columns = {}
    for key, mapped in source.get("columns", {}).items():
        names = names_in(mapped)
        absent = [name for name in names if name not in frame]
        if absent and key in frame and key not in names:
            continue
        absent = [name for name in absent if _find(frame, name) is None]
        if not absent:
            columns[key] = mapped
        elif len(absent) < len(names):
            raise InputError(
                f"The model takes `{key}` as the sum of {', '.join(names)}, and the claims have no "
                f"column '{absent[0]}'. Add it, with zeros if there are no such amounts."
            )
    return source | {"columns": columns, "time_zone": None}


def _in_zones_of_the_fit(fit: InputOfFit, frame: pd.DataFrame) -> pd.DataFrame:
    """Timestamps with a zone, moved to the `time_zone` that their source had in the fit."""
    zones: dict[str, str] = {}
    for name in TABLES:
        source = fit.source(name)
        if not source.get("time_zone"):
            continue
        for key in (*REQUIRED[name], *OPTIONAL[name]):
            if key.endswith("date"):
                columns = [key, *names_in(source.get("columns", {}).get(key))]
                zones |= dict.fromkeys(columns, source["time_zone"])
    moved = {}
    for column, zone in zones.items():
        values = _find(frame, column)
        if values is not None and isinstance(values.dtype, pd.DatetimeTZDtype):
            moved[values.name] = values.dt.tz_convert(zone)
    return frame.assign(**moved)


class ReservingModel:
    """A fitted method that reserves the claims in one frame."""

    def __init__(self, method: StoredMethod) -> None:
        self.method = method
        self.fit = InputOfFit(method)

    def _sources(self, frame: pd.DataFrame) -> dict[str, _Source]:
        """For claims shaped like those of the fit, or like its `records` table."""
        main = self.fit.main_source
        claims = _Source(_named(self.fit.source(main), frame), frame)
        sources = {main: claims}
        if main == "claims":
            sources["payments"] = self._payments(claims)
            if "case_reserve" in self.fit.kinds:
                sources["case_reserves"] = self._case_reserves(claims)
        return sources

    def _payments(self, claims: _Source) -> _Source:
        """The frame's own rows, if it has amounts."""
        frame = claims.rows
        payments = _Source(_named(self.fit.source("payments"), frame), frame)
        payments.settings["columns"]["claim_id"] = claims.name_of("claim_id")
        amounts = names_in(payments.name_of("amount"))
        if _find(frame, amounts[0]) is not None:
            return payments
        if self.fit.needs_payments:
            raise InputError(
                "This model uses the claims' payments so far. Pass a row per payment, with `date` "
                "and `amount`."
            )
        columns = ["claim_id", "date", "amount", *self.fit.payment_labels.columns]
        return _Source({}, pd.DataFrame(columns=columns))

    def _method_for(self, sources: Mapping[str, _Source]) -> StoredMethod:
        """Claims that come without their payments must not be valued as if they had had none."""
        if "payments" not in sources or len(sources["payments"].rows):
            return self.method
        method = self.method.without_payments()
        if method is not self.method:
            log.warning(
                "The claims come without payments, so each is valued by its age and covariates "
                "alone. For the model's own reserves, pass a row per payment, with `date` and "
                "`amount`."
            )
        return method

    def _case_reserves(self, claims: _Source) -> _Source:
        """Each claim's latest case reserve, as if it had stood since the report."""
        frame = claims.rows
        reserves = _find(frame, "case_reserve")
        if reserves is None:
            raise InputError(
                "This model uses case reserves. Add each claim's latest in a column `case_reserve`."
            )
        columns = {
            "claim_id": _find(frame, claims.name_of("claim_id")),
            "date": _find(frame, claims.name_of("report_date")),
            "case_reserve": reserves,
        }
        for name in self.fit.payment_labels.columns:
            columns[name] = _find(frame, name)
        return _Source({"date_order": claims.settings.get("date_order")}, pd.DataFrame(columns))

    def _config(self, sources: Mapping[str, _Source], key: str, evaluation: Any) -> Config:
        """`key` is `evaluation_date` or `evaluation_period`."""
        fitted_on = self.method.fitted_on
        covariates = self.fit.covariates
        spec = {name: value for name, value in self.fit.keys.items() if name not in TABLES}
        spec["covariates"] = covariates
        spec["categorical"] = [name for name in covariates if self.fit.kinds[name] == "text"]
        spec.pop("complete_from", None)
        spec |= {name: source.settings for name, source in sources.items()}
        if fitted_on.calendar.dated:
            spec["as_of"] = evaluation
        keys = {
            "input": spec,
            key: evaluation,
            "segment_by": self.fit.segment_by,
            "period": fitted_on.calendar.period,
            "max_development": fitted_on.max_development,
            "models": [self.method.spec.model_dump()],
            "projection": {"ibnr": False, "parameter_uncertainty": False},
        }
        return load_config(keys, frames=list(sources))

    def _refuse_newer_claims(self, data: Data, key: str) -> None:
        """Valued at the date of the fit, they would be cut off there without a word."""
        calendar = self.method.fitted_on.calendar
        latest: Any = to_date(data.survey.last) if calendar.dated else data.survey.last
        if latest > calendar.evaluation:
            raise InputError(
                f"The claims run to {latest}, past the model's {calendar.label}. "
                f"Say when to value them: predict(claims, params={{'{key}': ...}})."
            )

    def predict(
        self, model_input: pd.DataFrame, params: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each claim's reserve at `evaluation_date` or `evaluation_period`, or at the fit's."""
        if not self.method.follows_claims:
            raise InputError(
                f"Model '{self.method.name}' works from triangles, and gives no claim a reserve. "
                "To apply it, name it in projection.model and run `project`."
            )
        calendar = self.method.fitted_on.calendar
        key = "evaluation_date" if calendar.dated else "evaluation_period"
        asked = (params or {}).get(key)
        is_given = asked not in _NOT_GIVEN
        sources = self._sources(_in_zones_of_the_fit(self.fit, pd.DataFrame(model_input)))
        config = self._config(sources, key, asked if is_given else calendar.evaluation)

        frames = {name: source.rows for name, source in sources.items()}
        data = read_input(LocalEngine(), config, frames, self.fit.payment_labels)
        if not is_given:
            self._refuse_newer_claims(data, key)
        records = records_at(data, data.calendar(), is_whole_book=False)
        method = self._method_for(sources)
        scope = Scope.whole(records.config, records.calendar)
        projected = unjudged_tables(JudgedBook(records), [method], scope, config.valuation)
        for note in projected.notes:
            if note.model and note.level != "info":
                log.warning("%s", note.message)
        figures = ["estimate", "outstanding"] if method.keeps_tail else ["estimate"]
        return projected.tables["claim_reserves"][["segment", "claim_id", *figures]]


def _load_pyfunc(data_path: str) -> ReservingModel:
    leave_input_as_given()
    return ReservingModel(read_method(Path(data_path)))
