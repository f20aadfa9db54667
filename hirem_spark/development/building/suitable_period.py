"""Whether years suit a book of claims, or it is too young or pays too fast for them."""

from dataclasses import replace

import numpy as np

from hirem_spark.development.building.read import Data
from hirem_spark.development.portfolio import Records
from hirem_spark.development.triangles import is_fast, starts_with_stub
from hirem_spark.errors import InputError
from hirem_spark.inputs.values.days import DAYS_PER_YEAR

# All of these are judgements. A book with fewer claims is too thin for shorter periods.
_FEWEST_CLAIMS = 100
# It takes three years to see two link ratios from the first, and two years to have eight quarters.
_FEWEST_YEARS = 3
_FEWEST_YEARS_BY_QUARTER = 2


def _years_of_data(data: Data, records: Records) -> float:
    first_report = data.survey.arrivals["first"].min()
    return float(records.calendar.evaluation_day - first_report) / DAYS_PER_YEAR


def _has_dates_for(period: str, data: Data, records: Records) -> bool:
    """Loss runs need a valuation at each period's end, and no date may span two periods."""
    config = data.config.model_copy(update={"period": period})
    try:
        replace(data, config=config).calendar(records.calendar.evaluation)
    except InputError:
        return False
    return True


def shorter_period(data: Data, records: Records) -> str | None:
    """The period that suits the yearly records better, if there is one and the dates allow it."""
    claims = sum(triangles["open"][:, 0].sum() for triangles in records.triangles.values())
    if not records.calendar.dated or records.calendar.period != "year" or claims < _FEWEST_CLAIMS:
        return None
    # Counted in whole months, since the first claim is seldom on the first day.
    years = np.ceil(12 * _years_of_data(data, records)) / 12
    if years >= _FEWEST_YEARS and not is_fast(records.triangles):
        return None
    suitable = ["quarter", "month"] if years >= _FEWEST_YEARS_BY_QUARTER else ["month", "quarter"]
    return next((period for period in suitable if _has_dates_for(period, data, records)), None)


def refuse_stub_year(data: Data, records: Records) -> None:
    """Stop if `period` is not set, and a fast book's only link ratio is that of a stub year."""
    if "period" in data.config.model_fields_set or records.calendar.periods != 2:
        return
    if starts_with_stub(records.triangles) and (period := shorter_period(data, records)):
        raise InputError(
            "Most claims are paid within months, and the first of the two years has only a few "
            "months of claims. By year, the reserve would be far too high. Set `period` to "
            f"{period}, or to year if you want years nevertheless."
        )
