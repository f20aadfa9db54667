"""Claim-level reserving with the hierarchical model of Crevecoeur, Robben and Antonio.

Start with `help(hirem_spark.reserve)`.
"""

from hirem_spark._version import __version__
from hirem_spark.development.history import History
from hirem_spark.errors import InputError
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.methods.triangle.users_own import Segment, TriangleMethod
from hirem_spark.model import HierarchicalModel
from hirem_spark.projection import Projection
from hirem_spark.workflows.backtest import backtest
from hirem_spark.workflows.fit import fit
from hirem_spark.workflows.init import init
from hirem_spark.workflows.log import log
from hirem_spark.workflows.project import project
from hirem_spark.workflows.records import records
from hirem_spark.workflows.reserve import reserve
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.simulate import simulate
from hirem_spark.workflows.study import study
from hirem_spark.workflows.value import value

__all__ = [
    "HierarchicalModel",
    "History",
    "InputError",
    "Projection",
    "ReservingMethod",
    "Results",
    "Segment",
    "TriangleMethod",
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
    "value",
]
