import sys

from hirem_spark.cli import main

sys.exit(main())
