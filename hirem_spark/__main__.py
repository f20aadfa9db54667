from hirem_spark.cli import run

run()
