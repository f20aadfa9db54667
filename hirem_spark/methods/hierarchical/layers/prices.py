"""Under a stated future inflation, a layer of money predicts as if time stood still.

That takes out whatever it learnt of calendar time, in any term and under any link.
"""

from collections.abc import Mapping

from hirem_spark.frames import Column

# The covariates that count calendar time, each with the column that has its value today.
TODAY = {"trend": "(trend today)", "calendar_period": "(calendar period today)"}


def in_todays_prices(columns: Mapping[str, Column]) -> Mapping[str, Column]:
    """The columns with calendar time held, where a projection has given today's value."""
    held = {name: columns[today] for name, today in TODAY.items() if today in columns}
    return {**columns, **held} if held else columns
