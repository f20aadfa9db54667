"""The report of a reserve, with a module for each section. It opens with the answer."""

from hirem_spark.reports.reserve.page import reserve_report

__all__ = ["reserve_report"]
