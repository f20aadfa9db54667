"""A standalone master with two workers, and jobs submitted as docs/guides/cluster.md says."""

import json
import re
import shutil
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest
import yaml
from books import PLAIN, assert_same, config, ledger
from services import LOOPBACK, ROOT, SPARK_SETTINGS, call, free_port, kill, running, spark_home, wait_for

import hirem_spark as hs

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("cluster")]
PACK, SUBMIT = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guides/cluster.md").read_text(), re.S)
# The same, for nodes that have the environment already. The driver and each executor unpack an
# archive anew for
# every job, so only one job is given it.
SUBMIT_INSTALLED = re.sub(r"--archives \S+ ", "", SUBMIT).replace("=./environment", "=$PWD/environment")
# Each process finds its own working directory here, so no executor can read or write the driver's.
DRIVER = "/proc/self/cwd"
FILES = {"claims": f"{DRIVER}/claims.csv", "payments": f"{DRIVER}/payments.csv", "covariates": ["type"]}
TABLES = ["reserve", "coefficients", "records", "claim_reserves"]


class Cluster:
    def __init__(self, folder, master, page, workers):
        self.folder, self.master, self.page, self.workers = folder, master, page, workers
        self.lake = folder / "lake"

    def state(self):
        with build_opener(ProxyHandler({})).open(f"http://{LOOPBACK}:{self.page}/json/") as page:
            return json.load(page)

    def said(self):
        return (self.folder / "log").read_text()

    @contextmanager
    def submitted(self, job, keys, script=SUBMIT_INSTALLED):
        (self.folder / "reserve.yaml").write_text(yaml.safe_dump(keys | {"engine": "spark"}))
        variables = {
            "MASTER": self.master,
            "SPARK_HOME": str(spark_home()),
            "SPARK_CONF_DIR": str(self.folder / "conf"),
            "PATH": f"{spark_home() / 'bin'}:{Path(shutil.which('java')).parent}:/usr/bin:/bin",
        }
        with running(["bash", "-c", script.replace("reserve.py", f"{job}.py")], self.folder, **variables) as driver:
            yield driver

    def run(self, job, keys, script=SUBMIT_INSTALLED):
        with self.submitted(job, keys, script) as driver:
            assert driver.wait(900) == 0, self.said()[-5000:]

    def wait_for(self, driver, condition, what):
        found = wait_for(lambda: condition() or driver.poll() is not None, what)
        assert driver.poll() is None, self.said()[-5000:]
        return found

    def busy_executor(self):
        """One whose Python worker is in a task."""
        for worker in self.workers:
            for executor in worker.children():
                if any(child.status() == "running" for daemon in executor.children() for child in daemon.children()):
                    return executor


@pytest.fixture(scope="module")
def cluster(clone, tmp_path_factory):
    folder, port, page = tmp_path_factory.mktemp("cluster"), free_port(), free_port()
    for name in ("dist", "jobs"):
        shutil.copytree(clone / name, folder / name)
    # The jobs import a small part of what pip would compile, and the archive would have to carry.
    call("bash", "-ec", PACK, cwd=folder, PATH=f"{Path(sys.base_prefix, 'bin')}:/usr/bin:/bin", PIP_COMPILE="false")
    for name, frame in ledger().items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    for name in ("lake", "conf"):
        (folder / name).mkdir()
    settings = SPARK_SETTINGS | {
        # A file system that only Spark can open.
        "spark.hadoop.fs.viewfs.mounttable.lake.link./data": (folder / "lake").as_uri(),
        "spark.sql.catalogImplementation": "hive",
        "spark.local.dir": folder / "driver",
    }
    (folder / "conf/spark-defaults.conf").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
    master, java = f"spark://{LOOPBACK}:{port}", spark_home() / "bin/spark-class"
    variables = {
        "SPARK_HOME": str(spark_home()),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }
    with ExitStack() as stack:
        command = [java, "org.apache.spark.deploy.master.Master", "-h", LOOPBACK, "-p", port, "--webui-port", page]
        stack.enter_context(running(command, folder / "master", page, **variables))
        workers = []
        for work in (folder / "worker1", folder / "worker2"):
            options = ["-h", LOOPBACK, "--webui-port", free_port(), "-c", 1, "-m", "2g", "-d", work]
            command = [java, "org.apache.spark.deploy.worker.Worker", *options, master]
            workers.append(stack.enter_context(running(command, work, SPARK_LOCAL_DIRS=str(work), **variables)))
        started = Cluster(folder, master, page, workers)
        wait_for(lambda: "Successfully registered" in (folder / "worker1/log").read_text(), "a worker")
        wait_for(lambda: started.state()["aliveworkers"] == 2, "the workers")
        yield started
    # It holds several copies of the environment.
    shutil.rmtree(folder, ignore_errors=True)


def stored(folder):
    return {name: pd.read_parquet(folder / name) for name in TABLES}


def test_catalog_tables_in_and_a_file_system_out_with_an_executor_killed(cluster):
    cluster.run("simulate", config(input={"simulated": {"claims": 3000}}, output_tables="default"))
    tables = {"claims": {"table": "default.claims"}, "payments": {"table": "default.payments"}, "covariates": ["type"]}
    keys = config(projection={"paths": 3000}, report=True)
    with cluster.submitted("reserve", keys | {"input": tables, "output": "viewfs://lake/data/first"}) as driver:
        cluster.wait_for(driver, lambda: "Projecting" in cluster.said(), "the projection")
        victim = cluster.wait_for(driver, cluster.busy_executor, "a task")
        kill(victim)
        assert driver.wait(900) == 0, cluster.said()[-5000:]
    assert "Removing executor" in (cluster.folder / "master/log").read_text()
    assert_same(stored(cluster.lake / "first"), hs.reserve(keys, **ledger()), TABLES)
    assert (cluster.lake / "first/report.html").exists() and (cluster.lake / "first/reserve.xlsx").exists()


def test_a_killed_driver_leaves_the_earlier_results_and_a_rerun_finishes(cluster):
    output = cluster.lake / "second"
    earlier = hs.reserve(config(models=[PLAIN], evaluation_date="2015-12-31"), output=output, **ledger())
    keys = config(input=FILES, output="viewfs://lake/data/second")
    with cluster.submitted("reserve", keys) as driver:
        cluster.wait_for(driver, lambda: list(output.glob(".*/new/records")), "the writing")
        kill(driver)
    assert_same(stored(output), earlier, TABLES)
    wait_for(lambda: not cluster.state()["activeapps"], "the master to notice")
    cluster.run("reserve", keys)
    assert_same(stored(output), hs.reserve(config(), **ledger()), TABLES)


def test_a_packed_environment_and_plain_paths_which_are_the_drivers_alone(cluster):
    cluster.run("reserve", config(input=FILES, output=f"{DRIVER}/plain"), SUBMIT)
    assert_same(stored(cluster.folder / "plain"), hs.reserve(config(), **ledger()), TABLES)
    assert "INFO TaskSetManager" not in cluster.said()
