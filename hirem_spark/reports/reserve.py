"""The report of a reserve, and its first page in a notebook. The words are in the templates."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.reports import (
    charts,
    development,
    exhibits,
    review,
    settings,
    sketches,
    technical,
    warnings,
)
from hirem_spark.reports.formats import WEIGHT_PLACES
from hirem_spark.reports.html import render
from hirem_spark.reports.settings import Cover
from hirem_spark.reports.subject import Subject

# What fits on the first page.
_MOST_YEARS = 10
_MOST_JUDGEMENTS = 5
_MOST_SEGMENTS = 6
# The modules whose exhibits the templates call for.
_EXHIBITS = {
    "charts": charts,
    "development": development,
    "exhibits": exhibits,
    "review": review,
    "settings": settings,
    "sketches": sketches,
    "technical": technical,
    "warnings": warnings,
}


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
    smaller = exhibits.added_up(others.drop(columns="reason"), f"{len(others)} smaller entries")
    return pd.concat([steps[:1], steps.loc[largest], smaller.assign(reason=""), steps[-1:]])


def _for_first_page(subject: Subject) -> dict[str, Any]:
    return _EXHIBITS | {
        "subject": subject,
        "short_ultimates": _short_ultimates(subject),
        "short_judgement": _short_judgement(subject),
        "most_segments": _MOST_SEGMENTS,
        "ranked": review.ranked_segments(subject) if subject.segments else pd.DataFrame(),
    }


def _review_of(subject: Subject, segment: str) -> str:
    """Render a segment's exhibits, which name no claim, once for both copies of the report."""
    name = f"review of {segment}"
    if name not in subject.rendered:
        subject.rendered[name] = render(
            "reserve/segment.html", **_EXHIBITS, subject=subject, segment=segment
        )
    return subject.rendered[name]


def reserve_report(subject: Subject, cover: Cover, config: Config) -> str:
    """Render a page for a board, and the review of the whole book and of each segment.

    The table `claim_reserves` need hold only the largest.
    """
    return render(
        "reserve/report.html",
        **_for_first_page(subject),
        reviews={name: _review_of(subject, name) for name in ("all", *subject.segments)},
        cover=cover,
        config=config,
        weight_places=WEIGHT_PLACES,
    )


def technical_page(subject: Subject, cover: Cover) -> str:
    return render("reserve/technical.html", **_EXHIBITS, subject=subject, cover=cover)


def notebook_view(subject: Subject, heading: str, failures: Sequence[str]) -> str:
    """Render the report's first page, with the selection grid and the development exhibit."""
    values = _for_first_page(subject)
    return render("reserve/notebook.html", **values, heading=heading, failures=failures)
