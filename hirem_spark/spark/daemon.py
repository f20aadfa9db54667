"""The parent of local Spark's Python workers. Importing here, before they fork, saves seconds for each."""

import gc
import importlib

from pyspark import daemon

if __name__ == "__main__":
    for module in ("hirem_spark.spark.engine", "hirem_spark.fitting.solver", "lightgbm"):
        importlib.import_module(module)
    # A worker collects garbage after every task, and need not go through the libraries each time.
    gc.freeze()
    daemon.manager()
