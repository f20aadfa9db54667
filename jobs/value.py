"""spark-submit jobs/value.py CONFIG [--output DIR] [--set KEY=VALUE]..."""

import sys

from hirem_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["value", *sys.argv[1:]]))
