"""spark-submit jobs/log.py CONFIG [--output DIR] [--set KEY=VALUE]..."""

import sys

from hirem_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["log", *sys.argv[1:]]))
