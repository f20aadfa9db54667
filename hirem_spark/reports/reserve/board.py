"""The report's first page, which could go to a board."""

from collections.abc import Iterator
from html import escape

import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.reports import exhibits, html
from hirem_spark.reports.settings import chosen_settings, input_names
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.warnings import every_warning, warnings_that_matter

# What fits on one page.
_MOST_YEARS = 10
_MOST_JUDGEMENTS = 5
_MOST_METHODS = 8


def _headline(subject: Subject) -> str:
    figures = subject.headline
    spread = f"with a 90% range of {figures['q05']:,.0f} to {figures['q95']:,.0f}"
    if pd.isna(figures["q05"]):
        spread = "with no range"
    amount = f"<b>{figures['estimate']:,.0f}</b>"
    return f"<p class='answer'>{subject.title} ({escape(subject.signed)})<br>{amount} {spread}</p>"


def _tail(subject: Subject) -> Iterator[str]:
    """A selection has no tail of its own, so its methods' are given."""
    tails = subject.whole_book("tail_basis").set_index("model")["estimate"][subject.sources]
    amounts = " to ".join(dict.fromkeys(f"{one:z,.0f}" for one in (tails.min(), tails.max())))
    about = "About" if subject.signed == subject.lead else "By the selected methods, about"
    if len(tails):
        yield f"{about} {amounts} is paid later than the data can show, and so is an assumption."


def _on_judgement(subject: Subject) -> Iterator[str]:
    effects = exhibits.judgement(subject)["amount"][1:-1].dropna()
    if len(effects):
        yield f"Judgement makes up {effects.sum():+,.0f} of the reserve."
    if subject.has_stored_judgement:
        yield "A stored model brings judgement of its own, whose effect is not measured here."
    elif not len(effects):
        yield "The reserve has no judgement in it."


def _sentences(subject: Subject) -> Iterator[str]:
    yield "This is all that will still be paid, gross and undiscounted, in the input's currency."
    bases = exhibits.bases(subject)
    for basis, amount in zip(bases["basis"][1:], bases["best estimate"][1:], strict=True):
        yield f"{basis}: {amount:,.0f}."
    yield from _tail(subject)
    yield from _on_judgement(subject)
    worst = subject.whole_book("one_year", model=subject.signed)["q995"].iloc[0]
    # The chain ladder's formula leaves the tail out, and so must not stand here alone.
    if pd.notna(worst) and len(subject.whole_book("path_totals", model=subject.signed)):
        yield f"By the model, one year in 200 would show it short by over {worst:,.0f}."
        yield "Models tend to understate such extremes."


def summary(subject: Subject) -> Iterator[str]:
    """The reserve with its range, and the ultimates."""
    yield _headline(subject)
    yield html.tag("p", " ".join(_sentences(subject)))
    by_year = exhibits.with_total(exhibits.ultimates(subject), _MOST_YEARS)
    hidden = ["incurred", "premium", *exhibits.COUNTS.values()]
    yield html.table(by_year.drop(columns=hidden, errors="ignore"), ends_in_total=True)
    if "change in ultimate" in by_year:
        yield html.note("The change in ultimate includes the accidents since the previous run.")


def _methods(subject: Subject) -> Iterator[str]:
    yield html.tag("h3", "The methods side by side")
    yield html.table(exhibits.methods(subject), _MOST_METHODS)
    if "judgement" in subject.tables and set(subject.tables["judgement"]["key"]) != {"select"}:
        yield html.note("Each method has had the judgement that it can take, but no selection.")
    if len(subject.members) > 1:
        yield html.note(f"{subject.lead} is a weighted mean of {len(subject.members)} methods.")


def _movement(subject: Subject) -> Iterator[str]:
    model = "" if subject.moved == subject.signed else f" ({subject.moved})"
    yield html.tag("h3", f"The movement since {subject.since}{model}")
    yield html.table(exhibits.movement(subject), ends_in_total=True)


def _judgement(subject: Subject) -> Iterator[str]:
    steps = exhibits.judgement(subject)
    entries = steps.iloc[1:-1]
    if len(entries) > _MOST_JUDGEMENTS:
        largest = entries["amount"].abs().nlargest(_MOST_JUDGEMENTS - 1).index.sort_values()
        others = entries.drop(largest)
        together = [(f"{len(others)} smaller entries", "See Judgement.", others["amount"].sum())]
        pieces = [
            steps[:1],
            steps.loc[largest],
            pd.DataFrame(together, columns=steps.columns),
            steps[-1:],
        ]
        steps = pd.concat(pieces)
    if len(steps):
        yield html.tag("h3", "Judgement")
        yield html.table(steps, ends_in_total=True)


def _warnings(subject: Subject, rest_are: str) -> Iterator[str]:
    shown = warnings_that_matter(subject)
    others = len(every_warning(subject)) - len(shown)
    yield html.tag("h3", "The warnings that matter")
    yield html.table(shown, kind="warnings")
    if shown.empty:
        yield html.note("None stands out." if others else "There are none.")
    if others:
        yield html.note(f"Other warnings: {others:,}, {rest_are}.")


def reading(subject: Subject, rest_are: str) -> Iterator[str]:
    """What follows the summary. `rest_are` says where the other warnings are."""
    columns = ["".join(_methods(subject))]
    if subject.moved:
        columns.append("".join(_movement(subject)))
    yield html.side_by_side(columns)
    yield from _judgement(subject)
    yield from _warnings(subject, rest_are)


def board_page(subject: Subject, config: Config) -> str:
    pieces = [*summary(subject), *reading(subject, "all under Warnings and findings")]
    pieces.append(html.note(f"Input: {'; '.join(input_names(config))}."))
    pieces.append(html.note(f"Settings: {' '.join(chosen_settings(config))}"))
    return f"<section class='board'>{''.join(pieces)}</section>"
