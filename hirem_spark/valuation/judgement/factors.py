"""From the entries `factors` and `tail_factor` to each triangle's choices."""

from dataclasses import replace

import numpy as np

from hirem_spark.config.judgement import Factors, Judgement, Placed, entry_for
from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.portfolio import Records
from hirem_spark.development.run_off import RunOff
from hirem_spark.valuation.judgement.naming import known_periods, periods_named, refusal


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


def refuse_unknown_links(placed: Placed, records: Records, run_off: RunOff) -> None:
    """`run_off` is one that the entry is for, with all its choices."""
    entry = placed.entry
    assert isinstance(entry, Factors)
    for dev in (*entry.use, *(link.dev for link in entry.leave_out)):
        if dev >= run_off.observed:
            raise refusal(
                placed,
                f"no factor leads from development period {dev}, since the last is "
                f"{run_off.observed}. For what comes after that, set a `tail_factor`.",
            )

    choices = run_off.choices[entry.basis]
    has_link = np.nan_to_num(run_off.steps.increments("paid") * 0 + run_off.triangle(entry.basis))
    has_link = has_link[:, 1:] != 0
    for link in entry.leave_out:
        origins = known_periods(placed, link.origin, records.calendar, records.accident_years)
        if not has_link[np.array(origins) - 1, link.dev - 1].any():
            raise refusal(
                placed,
                f"{link.origin} has no link ratio from period {link.dev}. See `link_ratios`.",
            )
        others = set((np.flatnonzero(has_link[:, link.dev - 1]) + 1).tolist())
        is_emptied = all((origin, link.dev) in choices.left_out for origin in others)
        if is_emptied and link.dev not in choices.given:
            raise refusal(
                placed, f"no link ratio from period {link.dev} is left. Give its factor in `use`."
            )
