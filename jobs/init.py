"""spark-submit jobs/init.py FILE... [--output PATH]"""

import sys

from hirem_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["init", *sys.argv[1:]]))
