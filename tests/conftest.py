import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
# The tests share out the cores themselves.
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    # Shrinking a failure that runs a job takes many minutes.
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


# The groups that take minutes, longest first. They start early, so that no worker is left with one
# of them at the end while the other is idle.
LONG_GROUPS = ["oldest", "cluster", "newest", "spark", "mlflow_server"]


def group_of(item):
    """The name that the test shares with those that should run on the same worker, or None."""
    marker = item.get_closest_marker("xdist_group")
    if marker:
        return marker.args[0]
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if "spark" in item.fixturenames or parameters.get("engine") == "spark":
        return "spark"
    for definitions in item._fixtureinfo.name2fixturedefs.values():
        if definitions[-1].scope == "module":
            return item.path.stem
    return None


def turn_of(item):
    group = group_of(item)
    return LONG_GROUPS.index(group) if group in LONG_GROUPS else len(LONG_GROUPS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Have only one worker start Spark, and only one make each module's fixtures."""
    if not hasattr(config, "workerinput"):
        return
    for item in items:
        group = group_of(item)
        if group and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=turn_of)


def pytest_collection_finish():
    """Scanning the imported libraries for garbage, again and again, takes a seventh of the tests' time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def shared():
    """Outside data and the right answers, which are not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "acceptance").is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("../shared is absent")
    return folder


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('mlflow')}/mlflow.db"


@pytest.fixture(params=["by state", "by claim"])
def route(request, monkeypatch):
    if request.param == "by claim":
        monkeypatch.setattr("hirem_spark.methods.hierarchical.simulation.routes.Route.by_state", False)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch, store):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from hirem_spark.engines.spark import session

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("spark"))
        started = session.get_session()
    # From here on it is the caller's session, which jobs must leave running.
    session._started.clear()
    yield started
    started.stop()


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """The working tree as a git repository elsewhere, with its wheel in `dist`."""
    from services import ROOT, call

    folder = tmp_path_factory.mktemp("clone")
    for name in ("hirem_spark", "jobs", "conf"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for words in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit --no-gpg-sign -m test"):
        call("git", *words.split(), cwd=folder)
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ".", cwd=folder)
    return folder
