"""The report of a reserve, and its first page in a notebook. The words are in the templates."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.reports import charts, exhibits, settings, technical, warnings
from hirem_spark.reports.formats import WEIGHT_PLACES
from hirem_spark.reports.html import render
from hirem_spark.reports.subject import Subject

# What fits on the first page.
_MOST_YEARS = 10
_MOST_JUDGEMENTS = 5


def _short_ultimates(subject: Subject) -> pd.DataFrame:
    """The amounts of the latest years, with the older years in one row."""
    by_year = exhibits.with_total(exhibits.ultimates(subject), _MOST_YEARS)
    hidden = ["incurred", "premium", *exhibits.COUNTS.values()]
    return by_year.drop(columns=hidden, errors="ignore")


def _short_judgement(subject: Subject) -> pd.DataFrame:
    """The steps to the headline, with the smaller entries in one row if there are many."""
    steps = exhibits.judgement(subject)
    entries = steps.iloc[1:-1]
    if len(entries) <= _MOST_JUDGEMENTS:
        return steps
    largest = entries["amount"].abs().nlargest(_MOST_JUDGEMENTS - 1).index.sort_values()
    others = entries.drop(largest)
    together = [(f"{len(others)} smaller entries", "See Judgement.", others["amount"].sum())]
    smaller = pd.DataFrame(together, columns=steps.columns)
    return pd.concat([steps[:1], steps.loc[largest], smaller, steps[-1:]])


def _for_first_page(subject: Subject, heading: str) -> dict[str, Any]:
    return {
        "subject": subject,
        "heading": heading,
        "exhibits": exhibits,
        "warnings": warnings,
        "short_ultimates": _short_ultimates(subject),
        "short_judgement": _short_judgement(subject),
    }


def reserve_report(subject: Subject, heading: str, config: Config) -> str:
    """A page for a board, the review, and the technical part.

    The table `claim_reserves` need hold only the largest.
    """
    return render(
        "reserve/report.html",
        **_for_first_page(subject, heading),
        config=config,
        charts=charts,
        settings=settings,
        technical=technical,
        weight_places=WEIGHT_PLACES,
    )


def notebook_view(subject: Subject, heading: str, failures: Sequence[str]) -> str:
    """The report's first page, without the input and the settings."""
    return render("reserve/notebook.html", **_for_first_page(subject, heading), failures=failures)
