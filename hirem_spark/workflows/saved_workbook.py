"""Taking up the workbook that `judgement.from_workbook` names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hirem_spark.config.base import stamp
from hirem_spark.config.judgement import Judgement
from hirem_spark.config.schema import Config
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.locations import Location
from hirem_spark.errors import InputError, Note
from hirem_spark.judgement.from_workbook import SavedWorkbook
from hirem_spark.judgement.reruns import projected_settings


def run_id(config: Config, records: Records) -> str:
    """Name a run by its input and by all that is fitted. Valuing it again keeps the name."""
    book = (records.fingerprint, records.heading(), list(records.triangles))
    covariates = config.input.covariates if config.input else []
    return stamp(book, covariates, projected_settings(config, records.calendar))


@dataclass(frozen=True)
class Saved:
    """A saved workbook, with the judgement that the configuration had beside it."""

    workbook: SavedWorkbook
    configured: Judgement

    def notes(self, reserve: float) -> Iterator[Note]:
        shown = self.workbook.reserve
        if shown is not None and self.workbook.differs_from(reserve):
            said = (
                f"The workbook showed a reserve of {shown:,.2f}, and its selections now give "
                f"{reserve:,.2f}. Check that none of its formulas was typed over, and that the "
                "configuration's judgement is still the one that it was written under."
            )
            yield Note(said, "warning", code="workbook_differs")


def with_workbook(
    config: Config, records: Records, locate: Callable[[str], Location]
) -> tuple[Config, Saved | None]:
    """Put the workbook's entries into a configuration, in place of its name."""
    path = config.judgement.from_workbook
    if path is None:
        return config, None
    try:
        content = locate(path).read_bytes()
    except OSError as error:
        raise InputError(
            f"Configuration, judgement.from_workbook: cannot read {path}: {error.strerror}. "
            "Check the path."
        ) from None
    workbook = SavedWorkbook.read(path, content, run_id(config, records), records.calendar.label)
    judgement = workbook.judgement(config.judgement)
    return config.model_copy(update={"judgement": judgement}), Saved(workbook, config.judgement)
