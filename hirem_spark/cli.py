"""The command line: `hirem-spark JOB CONFIG`, which the scripts in jobs/ share."""

import argparse
import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import hirem_spark
from hirem_spark.config.loading import load_config
from hirem_spark.console import forgiving_console
from hirem_spark.engines.cores import collect_garbage_rarely
from hirem_spark.engines.spark.session import stop_own_sessions
from hirem_spark.errors import InputError, without_credentials
from hirem_spark.progress import log
from hirem_spark.storage.mlflow_runs.logging_process import logging_process
from hirem_spark.workflows.results import Results


@dataclass(frozen=True)
class _Job:
    """A command that takes a configuration."""

    run: Callable[..., Results]
    does: str
    # Where its results go if nothing says otherwise.
    folder: str = "results"


_JOBS = {
    "reserve": _Job(
        hirem_spark.reserve, "build the records, fit the models and project the reserve"
    ),
    "records": _Job(hirem_spark.records, "build the development records and triangles"),
    "fit": _Job(hirem_spark.fit, "fit the models on the stored records"),
    "project": _Job(
        hirem_spark.project, "project the stored models, or apply projection.model to new data"
    ),
    "value": _Job(
        hirem_spark.value,
        "value the stored projections again, under another judgement, valuation or previous run",
    ),
    "simulate": _Job(
        hirem_spark.simulate, "write a simulated portfolio's claims and payments", "portfolio"
    ),
    "backtest": _Job(
        hirem_spark.backtest,
        "compare projections with what was then paid, over a moving window",
        "backtest-results",
    ),
    "study": _Job(
        hirem_spark.study,
        "score the models on many simulated portfolios per scenario",
        "study-results",
    ),
    "log": _Job(
        hirem_spark.log,
        "log the results in the output folder that could not be logged to MLflow before",
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """The message repeats the arguments, and one of them may hold a password."""
        super().error(without_credentials(message))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hirem-spark", description="Claim-level reserving for non-life insurers.")
    parser.add_argument("--version", action="version", version=hirem_spark.__version__)
    jobs = parser.add_subparsers(dest="job", required=True, metavar="JOB")
    for name in _JOBS:
        does = _JOBS[name].does
        job = jobs.add_parser(name, help=does, description=does[0].upper() + does[1:] + ".")
        job.add_argument("config", metavar="CONFIG", help="a YAML file, such as conf/example.yaml")
        job.add_argument(
            "--output",
            metavar="DIR",
            help="the folder for the results (default: `output`, or one here)",
        )
        job.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key, as in projection.paths=100",
        )
    init = jobs.add_parser("init", help="write a starter configuration for your files")
    init.add_argument(
        "files", nargs="+", metavar="FILE", help="claims, payments, loss runs or records"
    )
    init.add_argument(
        "--output",
        metavar="PATH",
        help="the file to write, or a folder for it (default: reserve.yaml)",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """0 when done, 2 when the input or the configuration is at fault, 1 for anything else."""
    with forgiving_console():
        return _run_job(_parser().parse_args(arguments))


def _run_job(options: argparse.Namespace) -> int:
    handler = logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(level or logging.INFO)
    try:
        if options.job == "init":
            written = hirem_spark.init(*options.files, output=options.output)
            print(written.read_text(encoding="utf-8"))
            print(f"Wrote {written}. Check it, then run: hirem-spark reserve {written}")
            return 0
        config = load_config(options.config, options.set, output=options.output)
        job = _JOBS[options.job]
        with logging_process(config.tracking):
            results = job.run(config, output=config.output or job.folder)
        print(f"\n{results}")
        for failure in results.failures:
            print(f"Error: {failure}", file=sys.stderr)
        return 1 if results.failures else 0
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        stop_own_sessions()


def run() -> None:
    """The console script.

    A Databricks wheel task ignores what this returns, and may take any exit for a failure.
    """
    collect_garbage_rarely()
    status = main()
    if status:
        sys.exit(status)
