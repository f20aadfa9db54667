"""From the entries `factors` and `tail_factor` to a book's choices."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hirem_spark.config.judgement import Factors, Judgement, Link, Placed, entry_for
from hirem_spark.development.book import Book
from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.judgement.naming import known_periods, periods_named, refusal, segments_of
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.standard import estimated_tail_factor


def _with_entry(choices: FactorChoices, entry: Factors, book: Book) -> FactorChoices:
    """What a later entry gives takes the place of an earlier one's."""
    left_out = set(choices.left_out)
    for link in entry.leave_out:
        origins = periods_named(link.origin, book.calendar, book.accident_years)
        left_out.update((origin, link.dev) for origin in origins)
    return replace(
        choices,
        is_simple=entry.average == "simple" if entry.average else choices.is_simple,
        last=entry.last or choices.last,
        left_out=frozenset(left_out),
        given={**choices.given, **entry.use},
    )


def _choices(book: Book, judgement: Judgement, segment: str, measure: str) -> FactorChoices:
    tail = entry_for([entry for entry in judgement.tail_factor if entry.basis == measure], segment)
    choices = FactorChoices(tail_factor=tail.factor if tail else None)
    for entry in judgement.factors:
        if entry.basis == measure and entry.is_for(segment):
            choices = _with_entry(choices, entry, book)
    return choices


def with_choices(book: Book, judgement: Judgement) -> Book:
    """Give the book what is chosen for each segment's triangles by period."""
    if not (judgement.factors or judgement.tail_factor):
        return book
    choices = {
        segment: {
            measure: _choices(book, judgement, segment, measure) for measure in ("paid", "incurred")
        }
        for segment in book.segments
    }
    return book.judged(choices)


def _estimated(book: Book, segment: str, measure: str) -> np.ndarray:
    """A triangle's factors as they would be without `use`."""
    run_off = book.run_offs[segment]
    without_use = replace(run_off, choices={measure: replace(run_off.choices[measure], given={})})
    return Links.of(without_use, measure).factors


def _net_factor(chosen: float, gross: float, net: float) -> float:
    """The share is that of the estimated development. Where that does not tell, it is all."""
    share = (net - 1) / (gross - 1) if not np.isclose(gross, 1) else 1.0
    if not 0 <= share <= 1:
        share = 1.0
    return net + share * (chosen - gross)


class Chosen(NamedTuple):
    """A book with the gross choices, and what gives one of its segments without them."""

    book: Book
    plain: Callable[[str], SegmentBook]


def _net_choices(
    gross: Chosen, net: Chosen, segment: str, measure: str, with_tail: bool
) -> FactorChoices:
    chosen = gross.book.choices[segment][measure]
    given = dict(chosen.given)
    if given:
        gross_factors, net_factors = (
            _estimated(one.book, segment, measure) for one in (gross, net)
        )
        for dev, factor in chosen.within(net.book.run_offs[segment].observed).given.items():
            given[dev] = _net_factor(factor, gross_factors[dev - 1], net_factors[dev - 1])
    tail_factor = chosen.tail_factor
    # A book without a tail has none on any basis.
    if with_tail and tail_factor is not None and tail_factor != 1:
        estimates = (
            estimated_tail_factor(Tail(one.plain(segment)), measure) for one in (gross, net)
        )
        tail_factor = _net_factor(tail_factor, *estimates)
    return replace(chosen, given=given, tail_factor=tail_factor)


def with_net_factors(gross: Chosen, net: Chosen, with_tail: bool) -> Book:
    """Give a net or a capped triangle its share of each departure from the gross estimates."""
    book = net.book
    choices = {
        segment: {
            measure: _net_choices(gross, net, segment, measure, with_tail) for measure in measures
        }
        for segment, measures in book.choices.items()
    }
    return book if choices == book.choices else book.judged(choices)


def _has_link(run_off: RunOff, measure: str) -> np.ndarray:
    """Marks the link ratios [origin, step]."""
    cells = np.nan_to_num(run_off.steps.increments("paid") * 0 + run_off.triangle(measure))
    return np.asarray(cells[:, 1:] != 0)


def _refuse_unknown_link(placed: Placed, link: Link, book: Book) -> None:
    entry = placed.entry
    assert isinstance(entry, Factors)
    named = known_periods(placed, link.origin, book.calendar, book.accident_years)
    is_found = False
    for segment in segments_of(placed, book.segments):
        run_off = book.run_offs[segment]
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


def refuse_unknown_links(placed: Placed, book: Book) -> None:
    """One of the entry's segments must have each. `book` has all the choices."""
    entry = placed.entry
    assert isinstance(entry, Factors)
    run_offs = book.run_offs
    last = max(run_offs[segment].observed for segment in segments_of(placed, book.segments))
    for dev in (*entry.use, *(link.dev for link in entry.leave_out)):
        if dev >= last:
            raise refusal(
                placed,
                f"no factor leads from development period {dev}, since the last is "
                f"{last}. For what comes after that, set a `tail_factor`.",
            )
    for link in entry.leave_out:
        _refuse_unknown_link(placed, link, book)


def refuse_unknown_ages(placed: Placed, given: Book) -> None:
    entry = placed.entry
    assert isinstance(entry, Factors)
    for age in entry.from_age:
        ages = given.year_triangles["all"].ages[:-1].tolist()
        if age not in ages:
            listed = ", ".join(map(str, ages))
            problem = f"at {given.calendar.label}, no factor leads from the age of {age} months."
            raise refusal(placed, f"{problem} Name one of these: {listed}.")


def unreached_notes(placed: Placed, book: Book) -> Iterator[Note]:
    """On the segments that are too young for a factor in `use`."""
    entry = placed.entry
    assert isinstance(entry, Factors)
    for segment in segments_of(placed, book.segments) if entry.use else ():
        observed = book.run_offs[segment].observed
        if beyond := [dev for dev in entry.use if dev >= observed]:
            yield Note(
                f"`{placed.place}` acts only in part on {segment}: no factor leads from "
                f"development period {min(beyond)} there, so it follows the whole book's averages.",
                "warning",
                segment,
                code="factor_beyond_segment",
            )
