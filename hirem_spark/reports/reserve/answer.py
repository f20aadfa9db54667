"""The top of the report: the reserve, its range, and what should make a reader stop."""

from collections.abc import Iterator
from html import escape

import pandas as pd

from hirem_spark.reports import html
from hirem_spark.reports.formats import RESERVE_LINES
from hirem_spark.reports.reserve.notes import MAIN_LAYERS, said
from hirem_spark.reports.reserve.subject import HEADLINE, Subject

# A judgement of how many a reader takes in before the first chart.
_MOST_NOTES = 12
_UNITS = "Amounts are in the input's currency, gross and undiscounted."
_BENCHMARKS_TOTAL = (
    "The {name}'s total follows a claim from its accident, not from its report, so it stops "
    "earlier, and its total less its RBNS is not an IBNR."
)


def _headline(name: str, lead: str, figures: pd.Series) -> str:
    spread = f"with a 90% range of {figures['q05']:,.0f} to {figures['q95']:,.0f}"
    if pd.isna(figures["q05"]):
        spread = "with no range"
    amount = f"<b>{figures['estimate']:,.0f}</b>"
    return f"<p class='answer'>{name} ({escape(lead)})<br>{amount} {spread}</p>"


def _figures(subject: Subject, case_reserves: float | None) -> Iterator[str]:
    """The headline, and the lines of the reserve beside the benchmark and the case reserves."""
    own = subject.whole_book("reserve", model=subject.lead).set_index("quantity")
    has_unreported = not subject.has_claims or "reserve_by_accident_year" in subject.tables
    title = "Outstanding" if has_unreported else "Outstanding on reported claims, without IBNR"
    yield _headline(title, subject.lead, own.loc[HEADLINE])
    if not has_unreported:
        own = own.drop("outstanding_reported")

    present = [name for name in RESERVE_LINES if name in own.index]
    lines = own.loc[present, ["estimate", "q05", "q95", "q995"]]
    remarks = [_UNITS]
    if {"rbns", "total"} <= set(own.index) and "ibnr" not in own.index:
        remarks.append(_BENCHMARKS_TOTAL.format(name=subject.lead.replace("_", " ")))
    if subject.benchmark and subject.benchmark != subject.lead:
        name = subject.benchmark.replace("_", " ")
        benchmark = subject.whole_book("reserve", model=subject.benchmark).set_index("quantity")
        lines[name] = benchmark["estimate"]
        if "total" in own.index and {"rbns", "total"} <= set(benchmark.index):
            remarks.append(_BENCHMARKS_TOTAL.format(name=name))
    if case_reserves is not None:
        on_reported = "outstanding_reported" if has_unreported else HEADLINE
        lines["case reserves"] = pd.Series({on_reported: case_reserves})
    lines = lines.rename(index=RESERVE_LINES, columns={"estimate": "best estimate"})
    yield html.table(lines.rename_axis(" ").reset_index())
    yield html.note(" ".join(remarks))


def _warnings(notes: pd.DataFrame, models: list[str]) -> str:
    """Those about the input, the models as a whole, and their main layers."""
    warnings = notes[notes["level"] == "warning"]
    warnings = warnings[warnings["model"].isin(["", *models])]
    warnings = warnings[warnings["layer"].isin(["", *MAIN_LAYERS])]
    # Those on the whole book come first, so that many segments cannot crowd them out.
    warnings = warnings.sort_values("segment", key=lambda one: one != "all", kind="stable")
    sentences = said(warnings.head(_MOST_NOTES))
    if len(warnings) > _MOST_NOTES:
        sentences.append(f"{len(warnings) - _MOST_NOTES} more are in the table notes.")
    return html.bullets(sentences, "warnings")


def _findings(notes: pd.DataFrame, models: list[str]) -> str:
    findings = notes[(notes["level"] == "finding") & notes["model"].isin(models)]
    return html.bullets(said(findings.head(_MOST_NOTES)))


def answer(subject: Subject, case_reserves: float | None) -> Iterator[str]:
    """The leading model's reserve, then the warnings, then what the model found."""
    yield from _figures(subject, case_reserves)
    models = [subject.lead, *subject.members]
    yield _warnings(subject.tables["notes"], models)
    yield _findings(subject.tables["notes"], models)
