"""What a logged model holds, and the frames that it takes through MLflow."""

import json
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from books import LOSS_RUNS, config, figure, ledger, loss_runs, with_layer
from mlflow.store._unity_catalog.registry.rest_store import UcModelRegistryStore

import hirem_spark as hs
from hirem_spark.methods.input_columns import input_columns
from hirem_spark.pyfunc import ReservingModel, _named
from hirem_spark.storage.mlflow_runs.logged_model import pyfunc_arguments

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore:.*An input example was not provided")]
AT = {"evaluation_date": "2016-12-31"}
USES_PAYMENTS = with_layer(2, formula="type + dev + log1p(paid_to_date)")
USES_CASE_RESERVES = with_layer(2, formula="type + log1p(case_reserve)")
USES_CASE_RESERVES["layers"].append({"name": "closing_reserve", "family": "gaussian", "formula": "case_reserve"})
# A model that uses payments is projected by paths, so the job must draw those that `predict` draws.
AS_PREDICT = {"models": [USES_PAYMENTS], "projection": {"ibnr": False, "parameter_uncertainty": False}}
OWN_NAMES = {"claim_id": "Claim No", "report_date": "Notified", "amount": "Paid €"}
INPUT = {
    "claims": {"columns": {"claim_id": "Claim No", "report_date": "Notified"}},
    "payments": {"columns": {"claim_id": "Claim No", "amount": "Paid €"}},
    "covariates": ["type"],
}
DATES = ["Notified", "occurrence_date", "settlement_date", "date"]


def book():
    return {name: frame.rename(columns=OWN_NAMES) for name, frame in ledger(600).items()}


def flat():
    return book()["claims"].merge(book()["payments"], how="left")


@pytest.fixture(scope="module")
def results(store):
    return hs.reserve(config(input=INPUT, tracking={"uri": store}, **AS_PREDICT), **book())


@pytest.fixture(scope="module")
def folder(results, store, tmp_path_factory):
    """The logged model, downloaded."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", store)
        target = str(tmp_path_factory.mktemp("model"))
        return Path(mlflow.artifacts.download_artifacts(f"runs:/{results.run_id}/plain", dst_path=target))


@pytest.fixture(scope="module")
def model(folder):
    return mlflow.pyfunc.load_model(str(folder))


def saved(results):
    """The model as it would be logged, without the cost of a run."""
    arguments = pyfunc_arguments(mlflow, "plain", results.models["plain"]._method.to_text(), Path.cwd())
    mlflow.pyfunc.save_model("saved", **arguments)
    return mlflow.pyfunc.load_model("saved")


def test_the_signature_has_inputs_and_outputs_as_unity_catalog_asks(folder, model):
    # The client checks the outputs. It leaves the inputs to the workspace.
    UcModelRegistryStore._validate_model_signature(None, str(folder))
    inputs = model.metadata.get_input_schema()
    assert inputs.required_input_names() == ["Claim No", "Notified", "settlement_date", "date", "Paid €", "type"]
    assert inputs.optional_input_names() == ["occurrence_date"]


def with_dates(frame, convert):
    return frame.assign(**{name: convert(frame[name]) for name in DATES})


FORMS = {
    "as fitted": lambda frame: frame,
    "the product's names": lambda frame: frame.rename(columns={own: key for key, own in OWN_NAMES.items()}),
    "other spelling": lambda frame: frame.rename(columns=lambda name: name.upper().replace("_", " ")),
    "extra columns": lambda frame: frame.assign(handler="Ann", score=1.5),
    "no optional column": lambda frame: frame.drop(columns="occurrence_date"),
    "dates as text": lambda frame: with_dates(frame, lambda dates: dates.dt.strftime("%d/%m/%Y")),
    "date objects": lambda frame: with_dates(frame, lambda dates: dates.dt.date),
    "categories and text": lambda frame: frame.astype({"type": "category", "Claim No": str, "Paid €": "string"}),
    "a dict": lambda frame: frame.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.any_version
def test_the_signature_neither_refuses_nor_changes_a_frame(form, model, results):
    assert model.predict(FORMS[form](flat()), params=AT)["estimate"].sum() == pytest.approx(figure(results, "plain"))


def test_claims_need_their_payments_only_if_the_model_uses_them(model):
    with pytest.raises(hs.InputError, match="payments so far"):
        model.predict(book()["claims"], params=AT)
    results = hs.reserve(config(input=INPUT), **book())
    plain = saved(results)
    assert "Paid €" in plain.metadata.get_input_schema().optional_input_names()
    for frame in (book()["claims"], flat()):
        assert plain.predict(frame, params=AT)["estimate"].sum() == pytest.approx(figure(results, "plain"))


def test_loss_runs_keep_an_optional_column_that_is_spelt_otherwise():
    runs = loss_runs(300).rename(columns={"incurred": "Total Incurred"})
    source = {"closed": ["closed"], "columns": {"incurred": "Total Incurred"}}
    keys = config(input=LOSS_RUNS | {"snapshots": source}, models=[USES_CASE_RESERVES])
    results = hs.fit(keys, snapshots=runs)
    fitted = results.models["plain"]._method
    expected = ReservingModel(fitted).predict(runs, AT)
    assert saved(results).predict(runs.rename(columns=str.upper), params=AT).equals(expected)


def test_claims_take_their_latest_case_reserve():
    frames = ledger(600)
    claims = frames["claims"].assign(case_reserve=lambda claims: 100.0 + claims.index)
    reserves = claims[["claim_id", "report_date", "case_reserve"]].rename(columns={"report_date": "date"})
    results = hs.reserve(config(**AS_PREDICT | {"models": [USES_CASE_RESERVES]}), case_reserves=reserves, **frames)
    model = saved(results)
    assert "case_reserve" in model.metadata.get_input_schema().required_input_names()
    assert model.predict(claims, params=AT)["estimate"].sum() == pytest.approx(figure(results, "plain"))
    with pytest.raises(hs.InputError, match="uses case reserves"):
        model.predict(frames["claims"], params=AT)


def test_records_go_through_whole():
    rows = hs.records(config(), **ledger(600))["records"]
    results = hs.reserve(config(evaluation_date=None, **AS_PREDICT), records=rows)
    assert saved(results).predict(rows)["estimate"].sum() == pytest.approx(figure(results, "plain"))


def test_amounts_that_are_added_up_are_all_asked_for(results):
    method = results.models["plain"]._method
    payments = {"columns": {"amount": ["Indemnity", "Fees"]}, "amounts": "incremental", "sign": -1}
    reading = method.fitted.reading | {"input": INPUT | {"payments": payments}}
    summing = method._with_fit(replace(method.fitted, reading=reading))
    assert {"Indemnity", "Fees"} <= {column.name for column in input_columns(summing) if column.required}
    # A frame has no `time_zone` setting.
    for_a_frame = payments | {"time_zone": None}
    assert _named(payments, pd.DataFrame(columns=["Indemnity", "FEES"])) == for_a_frame
    assert _named(payments, pd.DataFrame(columns=["amount"])) == for_a_frame | {"columns": {}}
    with pytest.raises(hs.InputError, match="no column 'Fees'"):
        ReservingModel(summing).predict(flat().rename(columns={"Paid €": "Indemnity"}), AT)


def test_another_model_is_still_held_to_its_signature(model, folder):
    signature = mlflow.models.ModelSignature(mlflow.types.Schema([mlflow.types.ColSpec("double", "x")]))
    data = str(folder / "data/model.json")
    mlflow.pyfunc.save_model(
        "other", loader_module="hirem_spark.pyfunc", data_path=data, signature=signature, pip_requirements=["numpy"]
    )
    with pytest.raises(mlflow.MlflowException, match="missing inputs"):
        mlflow.pyfunc.load_model("other").predict(flat())


def test_the_requirements_are_the_packages_own_and_never_the_package(folder):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    needed = {re.split(r"[^\w-]", line)[0] for line in project["dependencies"]} - {"mlflow-skinny"}
    pinned = dict(line.split("==") for line in (folder / "requirements.txt").read_text().splitlines())
    assert needed <= pinned.keys(), "Add it to LIBRARIES in storage/mlflow_runs/logged_model.py."
    assert "hirem-spark" not in pinned and pinned["pandas"] == pd.__version__


def test_the_bundled_code_does_not_shadow_the_installed_package(folder):
    code = "import sys, mlflow; mlflow.pyfunc.load_model(sys.argv[1]); import hirem_spark; print(hirem_spark.__file__)"
    beside = Path(hs.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code, folder], cwd=beside, check=True, capture_output=True, text=True)
    assert done.stdout.strip() == hs.__file__
    assert sorted(path.name for path in (folder / "code").glob("*.*")) == ["hirem_spark.zip", "hirem_spark_loader.py"]


def test_a_uv_project_in_the_working_folder_is_not_logged(store):
    Path("pyproject.toml").write_text('[project]\nname = "mine"\ndependencies = ["hirem-spark"]\n')
    Path("uv.lock").write_text("version = 1\n")
    run_id = hs.fit(config(tracking={}), **ledger(300)).run_id
    logged = Path(mlflow.artifacts.download_artifacts(f"runs:/{run_id}/plain", dst_path="model"))
    assert (logged / "MLmodel").exists() and not (logged / "uv.lock").exists()


def test_a_model_file_is_utf8_whatever_the_locale(results, monkeypatch):
    monkeypatch.setattr("io.text_encoding", lambda encoding, *_: encoding or "cp1252")
    text = json.dumps(json.loads(results.models["plain"]._method.to_text()), ensure_ascii=False)
    written = pyfunc_arguments(mlflow, "plain", text, Path.cwd())["data_path"]
    assert "Paid €" in Path(written).read_bytes().decode("utf-8")
