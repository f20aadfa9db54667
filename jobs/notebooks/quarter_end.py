# Databricks notebook source
# MAGIC %md
# MAGIC # A quarter-end
# MAGIC
# MAGIC Reserves a simulated book at a year end and a quarter later, makes a selection, and books
# MAGIC the result. Upload the wheel to a volume, and put its path in the next cell.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/reserving/files/hirem_spark-0.1.0-py3-none-any.whl

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

dbutils.widgets.text("output", "/Volumes/main/reserving/files/quarter_end", "A folder on a volume")
dbutils.widgets.text("claims", "20000", "Claims to simulate")

# COMMAND ----------

import hirem_spark as hs

output = dbutils.widgets.get("output")
config = {
    "input": {"simulated": {"claims": int(dbutils.widgets.get("claims"))}},
    "evaluation_date": "2016-12-31",
    "models": ["auto", "chain_ladder"],
    "valuation": {"discounting": {"rate": 0.03}, "reinsurance": {"quota_share": 0.25}},
}
hs.reserve(config, output=f"{output}/2016-12", spark=spark)

config |= {"evaluation_date": "2017-03-31", "previous": f"{output}/2016-12"}
results = hs.reserve(config, output=f"{output}/2017-03", spark=spark)
results

# COMMAND ----------

# MAGIC %md
# MAGIC ## Review
# MAGIC
# MAGIC See what has happened since the year end, how the years develop, and where methods disagree.

# COMMAND ----------

display(results["emergence"].query("model == 'auto'"))

# COMMAND ----------

results.development("paid")

# COMMAND ----------

display(results.selection_grid())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Select
# MAGIC
# MAGIC `revalue` fits nothing, so change this cell and run it as often as you like.

# COMMAND ----------

judgement = {
    "factors": {"from_age": {15: 2.4}, "reason": "The latest years develop faster."},
    "select": {
        "accident_years": [2012, 2013, 2014],
        "weights": {"auto": 1, "chain_ladder": 1},
        "reason": "Both methods suit these years.",
    },
}
selected = results.revalue(judgement=judgement)
display(selected.development("paid").factors)
display(selected.selection_grid())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Book
# MAGIC
# MAGIC `value` records the judgement, and replaces the tables, the report and the workbook.

# COMMAND ----------

config |= {"judgement": judgement}
results = hs.value(config, output=f"{output}/2017-03", spark=spark)
display(results["booking"].query("model == 'selected'"))
