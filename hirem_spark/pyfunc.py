"""What `mlflow.pyfunc.load_model` loads. Logged models name this module, so it must stay where it is."""

from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark.config.loading import load_config
from hirem_spark.config.schema import TABLES
from hirem_spark.engines.local import LocalEngine
from hirem_spark.errors import InputError
from hirem_spark.fitting.fitted_model import FittedModel
from hirem_spark.inputs.days import to_date
from hirem_spark.progress import log
from hirem_spark.stages.project import project
from hirem_spark.stages.reading import read_input
from hirem_spark.stages.records import records_at

_NEEDS_PAYMENTS = {"paid_to_date", "last_size", "payments_to_date"}


class ReservingModel:
    def __init__(self, model: FittedModel) -> None:
        self.model = model

    def _sources(self, frame: pd.DataFrame) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """The input settings and frames for claims shaped like those of the fit, or like its `records` table."""
        fitted = self.model.reading["input"]
        spec = {key: value for key, value in fitted.items() if key not in TABLES}
        spec["covariates"] = [name for name in spec.get("covariates", []) if name in self.model.kinds]
        spec["categorical"] = [name for name in spec["covariates"] if self.model.kinds[name] == "text"]
        if "snapshots" in fitted:
            kind = "snapshots"
        elif "records" in fitted:
            kind = "records"
        else:
            return self._ledger(spec, fitted, frame)
        return spec | {kind: self._named(fitted[kind], frame)}, {kind: frame}

    @staticmethod
    def _named(source: dict[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
        """A column may have the name it had in the fit, or the product's own."""
        return source | {"columns": {key: name for key, name in source.get("columns", {}).items() if name in frame}}

    def _ledger(
        self, spec: dict[str, Any], fitted: dict[str, Any], frame: pd.DataFrame
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        claims, payments = (self._named(fitted.get(name, {}), frame) for name in ("claims", "payments"))
        payments["columns"]["claim_id"] = claims["columns"].get("claim_id", "claim_id")
        paid = frame
        if payments["columns"].get("amount", "amount") not in frame:
            if _NEEDS_PAYMENTS & self.model.kinds.keys():
                raise InputError(
                    "This model uses the claims' payments so far. Pass a row per payment, with `date` and `amount`."
                )
            payments, paid = {}, pd.DataFrame(columns=["claim_id", "date", "amount"])
        sources, frames = {"claims": claims, "payments": payments}, {"claims": frame, "payments": paid}
        if "case_reserve" in self.model.kinds:
            if "case_reserve" not in frame:
                raise InputError("This model uses case reserves. Add each claim's latest in a column `case_reserve`.")
            ids, reported = (
                frame[name] if name in frame else frame.get(key)
                for key in ("claim_id", "report_date")
                for name in [claims["columns"].get(key, key)]
            )
            frames["case_reserves"] = pd.DataFrame(
                {"claim_id": ids, "date": reported, "case_reserve": frame["case_reserve"]}
            )
        return spec | sources, frames

    def predict(self, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Each claim's expected reserve at `evaluation_date` (or `evaluation_period`), by default that of the fit."""
        model, params = self.model, params or {}
        spec, frames = self._sources(pd.DataFrame(model_input))
        keys = {"input": spec, "segment_by": model.reading["segment_by"], "period": model.calendar.period}
        keys |= {
            "max_development": model.max_development,
            "models": [model.spec.model_dump()],
            "projection": {"ibnr": False, "parameter_uncertainty": False},
        }
        if model.calendar.dated:
            spec["as_of"] = keys["evaluation_date"] = params.get("evaluation_date") or model.calendar.evaluation
        else:
            period = params.get("evaluation_period", -1)
            keys["evaluation_period"] = model.calendar.evaluation if period < 0 else period
        config = load_config(keys, frames=list(frames))
        data = read_input(LocalEngine(), config, frames)
        name = "evaluation_date" if model.calendar.dated else "evaluation_period"
        latest: Any = to_date(data.survey.last) if model.calendar.dated else data.survey.last
        if params.get(name) in (None, "", -1) and latest > model.calendar.evaluation:
            raise InputError(
                f"The claims run to {latest}, past the model's {model.calendar.label}. "
                f"Say when to value them: predict(claims, params={{'{name}': ...}})."
            )
        tables, notes = project(records_at(data, data.calendar()), [model], config.projection)
        for note in (note for note in notes if note.model):
            log.warning("%s", note.message)
        return tables["claim_reserves"][["segment", "claim_id", "estimate"]]


def _load_pyfunc(data_path: str) -> ReservingModel:
    return ReservingModel(FittedModel.read(Path(data_path)))
