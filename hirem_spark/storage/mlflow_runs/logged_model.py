"""What a logged model holds beside its fit, so that it loads where hirem-spark is not installed."""

import io
import sys
import zipfile
from collections.abc import Iterator
from functools import cache
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from hirem_spark.engines.locations import on_databricks
from hirem_spark.methods.input_columns import input_columns
from hirem_spark.methods.interface import StoredMethod
from hirem_spark.methods.registry import load_method
from hirem_spark.storage.mlflow_runs import hirem_spark_loader as loader

MODEL_FILE = "model.json"
# The dependencies in pyproject.toml, but for MLflow. Importing any module of the package imports
# most of them, and MLflow needs alembic and SQLAlchemy to fetch a model from a SQLite store.
LIBRARIES = (
    "alembic",
    "charset-normalizer",
    "cloudpickle",
    "jinja2",
    "lightgbm",
    "loky",
    "matplotlib",
    "numba",
    "numpy",
    "openpyxl",
    "pandas",
    "psutil",
    "pyarrow",
    "pydantic",
    "pyyaml",
    "scipy",
    "sqlalchemy",
    "statsmodels",
    "threadpoolctl",
    "tqdm",
    "xlsxwriter",
)


def installed_version(library: str) -> str | None:
    """The library's version here, or None if it is not installed."""
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def _pinned(library: str) -> str:
    version = installed_version(library)
    if version is None:
        return library
    # No index has a vendor's own build, such as 1.5.3+local.
    public_version = version.partition("+")[0]
    return f"{library}=={public_version}"


@cache
def _requirements(mlflow_version: str) -> tuple[str, ...]:
    """The libraries at the versions that run here, which are known to go together."""
    libraries = list(LIBRARIES)
    if mlflow_version.startswith("2."):
        # It imports pkg_resources without asking for it, and the newest setuptools no longer has
        # that.
        libraries.append("setuptools")
    # Full MLflow, which serving needs, caps pandas and pyarrow: beside the skinny one they may be
    # too new for it.
    skinny = installed_version("mlflow") is None and not on_databricks()
    client = "mlflow-skinny" if skinny else "mlflow"
    return (f"{client}=={mlflow_version}", *map(_pinned, libraries))


def _modules(folder: Traversable, name: str) -> Iterator[tuple[str, bytes]]:
    """Each source file's path and content.

    The package may itself be in an archive, as with `--py-files`.
    """
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _modules(entry, f"{name}/{entry.name}")
        elif entry.name.endswith((".py", ".html", ".css")):
            yield f"{name}/{entry.name}", entry.read_bytes()


@cache
def package_archive() -> bytes:
    """The package as one file, made once.

    A study logs many models, and each file is a request to the server.
    """
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, source in _modules(resources.files("hirem_spark"), "hirem_spark"):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _signature(mlflow: Any, model: StoredMethod) -> Any:
    types = mlflow.types
    # Text is the one type that holds every form of a date or an amount, should a serving tool cast
    # the columns.
    inputs = [
        types.ColSpec("string", column.name, required=column.required)
        for column in input_columns(model)
    ]
    outputs = [
        types.ColSpec("string", "segment"),
        types.ColSpec("string", "claim_id"),
        types.ColSpec("double", "estimate"),
    ]
    if model.keeps_tail:
        outputs.append(types.ColSpec("double", "outstanding"))
    params = [
        types.ParamSpec("evaluation_date", "string", ""),
        types.ParamSpec("evaluation_period", "long", -1),
    ]
    return mlflow.models.ModelSignature(
        types.Schema(inputs), types.Schema(outputs), types.ParamSchema(params)
    )


def leave_input_as_given() -> None:
    """Have MLflow hand the claims to these models untouched. Nothing else sees a change.

    Unity Catalog needs an input signature. Given one, `mlflow.pyfunc` drops each column that is not
    spelt as in the signature, and casts or refuses each that has another type. It has no setting
    against that, and skips it only for a signature from type hints, which cannot describe a frame.
    The model checks its own input: it takes a name in any letter case, and a date in any form.

    This is in the package, and not in each model's loader, so that an upgrade can mend it.
    """
    from mlflow.models import Model

    # The loaders of release d018c2d patch MLflow themselves, and set the same mark.
    if getattr(Model, "_spares_hirem_spark", False):
        return
    declared = Model.get_input_schema

    def get_input_schema(model: Any) -> Any:
        is_ours = model.flavors.get("python_function", {}).get("loader_module") == loader.NAME
        # Users and registries must still see the signature.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if is_ours and caller.startswith("mlflow.pyfunc"):
            return None
        return declared(model)

    Model.get_input_schema = get_input_schema
    Model._spares_hirem_spark = True


def pyfunc_arguments(mlflow: Any, name: str, text: str, folder: Path) -> dict[str, Any]:
    """Write a model's files to the folder.

    Returns the keywords for `mlflow.pyfunc.save_model` or `log_model`.
    """
    model_file = folder / MODEL_FILE
    model_file.write_bytes(text.encode("utf-8"))
    loader_file = folder / f"{loader.NAME}.py"
    loader_source = resources.files(__package__).joinpath(loader_file.name)
    loader_file.write_bytes(loader_source.read_bytes())
    archive = folder / loader.ARCHIVE
    archive.write_bytes(package_archive())
    model = load_method(text, f"The model '{name}'")
    return {
        "loader_module": loader.NAME,
        "data_path": str(model_file),
        "code_paths": [str(loader_file), str(archive)],
        "signature": _signature(mlflow, model),
        "pip_requirements": list(_requirements(mlflow.__version__)),
    }
