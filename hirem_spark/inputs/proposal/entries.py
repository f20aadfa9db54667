"""A source's entry in the configuration."""

from collections.abc import Iterable, Mapping, Sequence

from hirem_spark.inputs.proposal.draft import Keys, Setting
from hirem_spark.inputs.proposal.exports import Export
from hirem_spark.inputs.proposal.fields import Field, Reading
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.values.readings import choices


def one_or_list(fields: Sequence[Field], check: str = "") -> Setting:
    """The setting that names one column, or several to add up."""
    names = [field.name for field in fields]
    return Setting(names[0] if len(names) == 1 else names, check=check)


def names_in(settings: Iterable[Setting]) -> list[str]:
    """The columns that the settings name."""
    values = [setting.value for setting in settings if setting.value is not None]
    return [name for value in values for name in ([value] if isinstance(value, str) else value)]


def _way_to_read(field: Field, reading: Reading | None) -> Setting | None:
    if reading and reading.is_ambiguous:
        question = (
            f"{field} has values such as '{field.levels[-1]}'. Is that {choices(reading.ways)}?"
        )
        return Setting(reading.ways[0], question=question)
    if reading and field.known_ways and len(reading.ways) == 1:
        return Setting(
            reading.ways[0],
            check=f"{field} could be read in two ways; this is how the other columns are.",
        )
    return None


def amounts_entry(
    timeline: Timeline, columns: Mapping[str, Setting], **settings: Setting | None
) -> Keys:
    """The entry of a source that has dated amounts on claims, in these columns."""
    rows = timeline.rows
    keys = {"claim_id": Setting(rows.claim_id.name), "date": timeline.setting}
    entry = source_entry(rows.export, keys | dict(columns), **settings)
    if rows.only:
        entry["only"] = {name: Setting(levels) for name, levels in rows.only.items()}
    return entry


def source_entry(
    export: Export, columns: Mapping[str, Setting], **settings: Setting | None
) -> Keys:
    """A source's path, columns and settings, with the way to read any ambiguous values."""
    entry: Keys = {"path": Setting(export.path)}
    if export.sheet:
        entry["sheet"] = Setting(export.sheet)
    entry["columns"] = dict(columns)
    for key, setting in columns.items():
        for name in names_in([setting]) if key not in ("claim_id", "status") else ():
            field = export[name]
            is_date = key.endswith("date")
            if way := _way_to_read(field, field.as_dates if is_date else field.as_numbers):
                entry["date_order" if is_date else "decimal"] = way
    return entry | {key: setting for key, setting in settings.items() if setting}
