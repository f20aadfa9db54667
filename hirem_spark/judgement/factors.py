"""From the entries `factors` and `tail_factor` to each triangle's choices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.config.judgement import Factors, Judgement, Link, Placed, entry_for
from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.portfolio import Records
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.judgement.naming import (
    known_periods,
    periods_named,
    refusal,
    segments_of,
)


def _with_entry(choices: FactorChoices, entry: Factors, records: Records) -> FactorChoices:
    """What a later entry gives takes the place of an earlier one's."""
    left_out = set(choices.left_out)
    for link in entry.leave_out:
        origins = periods_named(link.origin, records.calendar, records.accident_years)
        left_out.update((origin, link.dev) for origin in origins)
    return replace(
        choices,
        is_simple=entry.average == "simple" if entry.average else choices.is_simple,
        last=entry.last or choices.last,
        left_out=frozenset(left_out),
        given={**choices.given, **entry.use},
    )


def with_choices(records: Records, judgement: Judgement) -> Records:
    """The book, with what is chosen for each segment's paid and incurred triangles."""
    if not judgement.factors and not judgement.tail_factor:
        return records
    choices: dict[str, dict[str, FactorChoices]] = {}
    for segment in records.triangles:
        choices[segment] = {}
        for measure in ("paid", "incurred"):
            tail = entry_for(
                [one for one in judgement.tail_factor if one.basis == measure], segment
            )
            chosen = FactorChoices(tail_factor=tail.factor if tail else None)
            for entry in judgement.factors:
                if entry.basis == measure and entry.is_for(segment):
                    chosen = _with_entry(chosen, entry, records)
            choices[segment][measure] = chosen
    return replace(records, choices=choices)


def _has_link(run_off: RunOff, measure: str) -> np.ndarray:
    """Marks the link ratios [origin, step]."""
    cells = np.nan_to_num(run_off.steps.increments("paid") * 0 + run_off.triangle(measure))
    return np.asarray(cells[:, 1:] != 0)


def _refuse_unknown_link(placed: Placed, link: Link, records: Records) -> None:
    entry = placed.entry
    assert isinstance(entry, Factors)
    named = known_periods(placed, link.origin, records.calendar, records.accident_years)
    is_found = False
    for segment in segments_of(placed, records):
        run_off = records.judged_run_offs[segment]
        has_link = _has_link(run_off, entry.basis)[:, link.dev - 1 : link.dev]
        origins = (np.nonzero(has_link)[0] + 1).tolist()
        if not set(named) & set(origins):
            continue
        is_found = True
        choices = run_off.choices[entry.basis]
        is_emptied = all((origin, link.dev) in choices.left_out for origin in origins)
        if is_emptied and link.dev not in choices.given:
            where = "" if segment == "all" else f" in {segment}"
            problem = f"no link ratio from period {link.dev} is left{where}."
            raise refusal(placed, f"{problem} Give its factor in `use`.")
    if not is_found:
        problem = f"{link.origin} has no link ratio from period {link.dev}."
        raise refusal(placed, f"{problem} See `link_ratios`.")


def refuse_unknown_links(placed: Placed, records: Records) -> None:
    """One of the entry's segments must have each. `records` has all the choices."""
    entry = placed.entry
    assert isinstance(entry, Factors)
    run_offs = records.judged_run_offs
    last = max(run_offs[segment].observed for segment in segments_of(placed, records))
    for dev in (*entry.use, *(link.dev for link in entry.leave_out)):
        if dev >= last:
            raise refusal(
                placed,
                f"no factor leads from development period {dev}, since the last is "
                f"{last}. For what comes after that, set a `tail_factor`.",
            )
    for link in entry.leave_out:
        _refuse_unknown_link(placed, link, records)


def unreached_notes(placed: Placed, records: Records) -> Iterator[Note]:
    """On the segments that are too young for a factor in `use`."""
    entry = placed.entry
    assert isinstance(entry, Factors)
    for segment in segments_of(placed, records) if entry.use else ():
        observed = records.judged_run_offs[segment].observed
        if beyond := [dev for dev in entry.use if dev >= observed]:
            yield Note(
                f"`{placed.place}` acts only in part on {segment}: no factor leads from "
                f"development period {min(beyond)} there, so it follows the whole book's averages.",
                "warning",
                segment,
                code="factor_beyond_segment",
            )
