"""Claim-level reserving with the hierarchical model of Crevecoeur, Robben and Antonio."""

from hirem_spark._version import __version__
from hirem_spark.development.history import History
from hirem_spark.errors import InputError
from hirem_spark.model import HierarchicalModel
from hirem_spark.outputs.results import Results
from hirem_spark.workflows.backtesting import backtest
from hirem_spark.workflows.initialising import init
from hirem_spark.workflows.logging_later import log
from hirem_spark.workflows.reserving import fit, project, records, reserve
from hirem_spark.workflows.simulating import simulate
from hirem_spark.workflows.studying import study

__all__ = [
    "HierarchicalModel",
    "History",
    "InputError",
    "Results",
    "__version__",
    "backtest",
    "fit",
    "init",
    "log",
    "project",
    "records",
    "reserve",
    "simulate",
    "study",
]
