"""The table `notes` as sentences, and the few warnings that matter most."""

import pandas as pd

from hirem_spark.reports.subject import Subject
from hirem_spark.results.tail_basis import TAIL_WARNING

# Judgements: a board reads so many warnings, and none about less than this share of the reserve.
_MOST_WARNINGS = 4
_LEAST_SHARE = 0.01


def said(notes: pd.DataFrame) -> list[str]:
    """Each note's message, after the segment, model and layer that it is about."""
    sentences = []
    for note in notes.itertuples():
        parts = (note.segment, note.model, note.layer)
        place = ", ".join(part for part in parts if part not in ("", "all"))
        sentences.append(f"{place}: {note.message}" if place else note.message)
    return sentences


def every_warning(subject: Subject) -> pd.DataFrame:
    """The largest amounts come first."""
    notes = subject.tables["notes"]
    warnings = notes[notes["level"] == "warning"]
    return warnings.sort_values("amount", key=abs, ascending=False, kind="stable")


def warnings_that_matter(subject: Subject) -> pd.DataFrame:
    """Those on the input and on the models behind the headline that bear on the most money."""
    warnings = every_warning(subject)
    own = ["", subject.signed, *subject.sources]
    models = own + subject.members * (subject.lead in own)
    is_large = warnings["amount"].abs() >= _LEAST_SHARE * abs(subject.headline["estimate"])
    warnings = warnings[is_large & warnings["model"].isin(models) & (warnings["layer"] == "")]
    # A member's tail is not the blend's, which has a warning of its own.
    is_of_member = ~warnings["model"].isin(own)
    is_on_tail = warnings["message"].str.contains(TAIL_WARNING, regex=False)
    shown = warnings[~(is_of_member & is_on_tail)].head(_MOST_WARNINGS)
    return pd.DataFrame({"warning": said(shown), "bears on": shown["amount"].abs().to_numpy()})
