"""The table `notes` as sentences, and the few warnings that matter most."""

import pandas as pd

from hirem_spark.reports.subject import Subject

# Judgements: a board reads so many warnings, and none about less than this share of the reserve.
_MOST_WARNINGS = 6
_LEAST_SHARE = 0.01
# It leaves room for those whose amount is not known.
_MOST_WITH_AMOUNT = 4
# A layer raises these, but they are about the claims or the settings.
_NOT_TECHNICAL = ("claim_mix", "new_level", "no_effect")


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
        {"warning": said(warnings), "amount concerned": warnings["amount"].abs().to_numpy()}
    )


def _is_technical(notes: pd.DataFrame) -> pd.Series:
    # The layer `settlement` sees every claim, so a level that it never saw is new to the book.
    is_new_to_book = (notes["code"] == "unseen_level") & (notes["layer"] == "settlement")
    return (notes["layer"] != "") & ~notes["code"].isin(_NOT_TECHNICAL) & ~is_new_to_book


def on_layers(subject: Subject) -> pd.DataFrame:
    """Give the notes on single layers, which only the technical page shows."""
    return subject.notes[_is_technical(subject.notes)]


def every_warning(subject: Subject) -> pd.DataFrame:
    """Give the warnings for a reader of the reserve. The largest amounts come first."""
    notes = subject.notes
    warnings = notes[(notes["level"] == "warning") & ~_is_technical(notes)]
    is_setting = warnings["code"] == "no_effect"
    warnings = warnings.assign(layer=warnings["layer"].where(is_setting, "")).drop_duplicates()
    return warnings.sort_values("amount", key=abs, ascending=False, kind="stable")


def is_on_headline(subject: Subject, warnings: pd.DataFrame) -> pd.Series:
    """Mark the warnings on the input and on the headline's models, unless they are small."""
    own = ["", subject.signed, *subject.sources]
    models = [*own, *subject.members] if subject.lead in own else own
    is_small = warnings["amount"].abs() < _LEAST_SHARE * abs(subject.headline["estimate"])
    # A member's tail is not the blend's, which has a warning of its own.
    is_members_tail = ~warnings["model"].isin(own) & (warnings["code"] == "large_tail")
    return warnings["model"].isin(models) & ~is_small & ~is_members_tail


def warnings_that_matter(subject: Subject) -> pd.DataFrame:
    """Give the first page's. Those about the most money come before those without an amount."""
    warnings = every_warning(subject)
    warnings = warnings[is_on_headline(subject, warnings)]
    has_amount = warnings["amount"].notna()
    in_order = pd.concat([warnings[has_amount].head(_MOST_WITH_AMOUNT), warnings[~has_amount]])
    return with_amounts(in_order.head(_MOST_WARNINGS))
