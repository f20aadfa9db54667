"""The table `notes` as sentences, and the few warnings that matter most."""

import pandas as pd

from hirem_spark.reports.subject import Subject

# Judgements: a board reads so many warnings, and none about less than this share of the reserve.
_MOST_WARNINGS = 6
_LEAST_SHARE = 0.01
# It leaves room for those whose amount is not known.
_MOST_WITH_AMOUNT = 4


def said(notes: pd.DataFrame) -> list[str]:
    """Each note's message, after the segment, model and layer that it is about."""
    sentences = []
    for note in notes.itertuples():
        parts = (note.segment, note.model, note.layer)
        place = ", ".join(part for part in parts if part not in ("", "all"))
        sentences.append(f"{place}: {note.message}" if place else note.message)
    return sentences


def with_amounts(warnings: pd.DataFrame) -> pd.DataFrame:
    """Each warning as a sentence, beside the money that it is about."""
    return pd.DataFrame(
        {"warning": said(warnings), "bears on": warnings["amount"].abs().to_numpy()}
    )


def every_warning(subject: Subject) -> pd.DataFrame:
    """The largest amounts come first."""
    notes = subject.notes
    warnings = notes[notes["level"] == "warning"]
    return warnings.sort_values("amount", key=abs, ascending=False, kind="stable")


def warnings_that_matter(subject: Subject) -> pd.DataFrame:
    """Those on the input and on the models behind the headline, unless they are known to be small.

    Those that bear on the most money come first, and then those whose amount is not known.
    """
    warnings = every_warning(subject)
    own = ["", subject.signed, *subject.sources]
    models = [*own, *subject.members] if subject.lead in own else own
    is_small = warnings["amount"].abs() < _LEAST_SHARE * abs(subject.headline["estimate"])
    # A member's tail is not the blend's, which has a warning of its own.
    is_members_tail = ~warnings["model"].isin(own) & (warnings["code"] == "large_tail")
    warnings = warnings[warnings["model"].isin(models) & ~is_small & ~is_members_tail]
    # One layer's troubles matter less than those of a whole model.
    if (warnings["layer"] == "").any():
        warnings = warnings[warnings["layer"] == ""]

    has_amount = warnings["amount"].notna()
    in_order = pd.concat([warnings[has_amount].head(_MOST_WITH_AMOUNT), warnings[~has_amount]])
    return with_amounts(in_order.head(_MOST_WARNINGS))
