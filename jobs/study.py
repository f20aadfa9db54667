"""spark-submit jobs/study.py CONFIG [--output DIR] [--set KEY=VALUE]..."""

import sys

from hirem_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", *sys.argv[1:]]))
