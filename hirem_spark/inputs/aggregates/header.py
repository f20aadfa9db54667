"""Finding a triangle's header, and what each of its columns is for."""

import re
from collections.abc import Sequence
from functools import partial

from hirem_spark.config.schema import Config
from hirem_spark.config.triangles import Triangles
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.measures import MEASURES, measure_named
from hirem_spark.inputs.aggregates.period_labels import Kind, Series, series_in
from hirem_spark.inputs.aggregates.table import UNUSED, WIDE, find_columns, find_labels
from hirem_spark.inputs.files.headers import HeaderScore, Wanted, plain, positions
from hirem_spark.inputs.proposal.names import words
from hirem_spark.inputs.sources import (
    OPTIONAL,
    REQUIRED,
    label_names,
    names_of,
    refuse_unknown_keys,
)

# The usual names of the two axes, as patterns on a heading's words.
ORIGIN = (
    r"origin( \w+)?|a[yqm]|uw?y|py|yoa|year( of (account|loss))?|\w*(schaden|anfall)jahr"
    r"|(acc(ident)?|loss|occurrence|incurred|service|underwriting|uw|policy|fiscal)"
    r" ?(year|yr|period|half( year)?|quarter|qtr|month|date)"
)
DEVELOPMENT = (
    r"dev(elopment)? ?(period|year|months?|quarter|lag|age)?|lag( \w+)?|age( months)?"
    r"|e?valuation( \w+)?|as (of|at)( date)?|maturity|(abwicklungs|entwicklungs)jahr"
    r"|(calendar|payment|paid) (year|period|half( year)?|quarter|month|date)"
)
_KEYS = (*REQUIRED["triangles"], *OPTIONAL["triangles"])
# Fewer headings in step could be amounts in a row of data.
_FEWEST_HEADINGS = 3
# How much a row looks like the header, beside one that only has some of the wanted names. Dates
# come before lags, since a printed form numbers its columns in a row above them.
_LAGS, _DATES, _LONG = 100, 200, 300


class WantedTriangle(Wanted):
    """A wide sheet's header has few words, so it is known by its series of lags or dates."""

    def score(self, row: Sequence[str]) -> HeaderScore:
        by_name = super().score(row)
        if by_name.wanted_names >= len(REQUIRED["triangles"]):
            return HeaderScore(_LONG + by_name.wanted_names, by_name.words)
        filled = sum(bool(cell.strip()) for cell in row)
        found = [series for series in series_in(row) if len(series.cores) >= _FEWEST_HEADINGS]
        found = [series for series in found if series.is_regular]
        if 2 * sum(len(series.cores) for series in found) < max(filled, 1):
            return by_name
        return HeaderScore(_DATES if found[0].kind is Kind.PERIOD else _LAGS, 1)


def _with_lag_zero(series: Series, header: Sequence[str]) -> Series:
    """In the headings N, N+1 and N+2, the first has no number."""
    before = min(series.cores) - 1
    is_offset = series.kind is Kind.COUNT and "+" in header[before + 1]
    if is_offset and before > 0 and plain(header[before]) == plain(series.words):
        return series._replace(cores={before: "0", **series.cores})
    return series


def wide_series(header: Sequence[str]) -> dict[str, Series]:
    """A wide sheet's columns of amounts, by measure. Unless its words say more, one is paid."""
    # The first column holds the origins, unless they are named elsewhere, as a saved index is.
    is_origin_later = any(re.fullmatch(ORIGIN, words(heading)) for heading in header[1:])
    headings = header if is_origin_later else ["", *header[1:]]
    found = [_with_lag_zero(series, header) for series in series_in(headings)]
    by_measure: dict[str, Series] = {}
    for series in found:
        measure = measure_named(series.words) or "paid"
        is_plain = not by_measure and (len(series.cores) > 1 or not series.words)
        if measure in MEASURES and (series.is_regular or is_plain):
            by_measure.setdefault(measure, series)
    if len(by_measure) == 1:
        return {"paid": by_measure.popitem()[1]}
    return by_measure


def _choose_wide(
    config: Config, name: str, source: Triangles, header: Sequence[str], origin: str
) -> dict[str, int]:
    """The origin is the column of that name, or of a usual name, or else the first that is free."""
    chosen = find_labels(label_names(config), header, origin)
    optional = dict.fromkeys(("origin", "premium", "expected_loss_ratio"), False)
    chosen |= find_columns(name, source, optional, header, origin)
    for series in wide_series(header).values():
        for position in series.cores:
            if WIDE + header[position] in chosen:
                raise InputError(
                    f"{origin} has two columns named '{header[position]}'. Keep one triangle a "
                    "sheet, or put one below the other."
                )
            if plain(header[position]) not in map(plain, source.skip):
                chosen[WIDE + header[position]] = position
    free = [position for position in range(len(header)) if position not in chosen.values()]
    usual = [position for position in free if re.fullmatch(ORIGIN, words(header[position]))]
    if free:
        chosen.setdefault(names_of(source, "origin")[0], [*usual, *free][0])
    return chosen


def _choose(
    config: Config, name: str, source: Triangles, header: Sequence[str], origin: str
) -> dict[str, int]:
    """Every column, in the header's order. Those without a use may show a currency or a measure."""
    (development,) = names_of(source, "development")
    has_development = bool(positions(development, header))
    widest = max((len(series.cores) for series in wide_series(header).values()), default=0)
    if _may_be_wide(source) and widest >= (_FEWEST_HEADINGS if has_development else 1):
        chosen = _choose_wide(config, name, source, header, origin)
    else:
        needed = {key: key in REQUIRED["triangles"] for key in _KEYS}
        own_name = name.rpartition(".")[2]
        if "paid" not in source.columns and own_name in MEASURES and positions(own_name, header):
            header = ["paid" if plain(own) == plain(own_name) else own for own in header]
        chosen = find_columns(name, source, needed, header, origin)
        chosen |= find_labels(label_names(config), header, origin)
    for position, heading in enumerate(header):
        if position not in chosen.values():
            chosen[UNUSED + (heading.strip() or f"column {position + 1}")] = position
    return dict(sorted(chosen.items(), key=lambda pair: pair[1]))


def _may_be_wide(source: Triangles) -> bool:
    return not source.columns.keys() & {"development", "paid", "incurred"}


def wanted_in_triangles(config: Config, name: str, source: Triangles) -> Wanted:
    """What a reader is to look for in the source that has this name under `input`."""
    refuse_unknown_keys(name, source, _KEYS)
    names = [own for key in _KEYS for own in names_of(source, key)]
    wanted = WantedTriangle if _may_be_wide(source) else Wanted
    return wanted([*names, *label_names(config)], partial(_choose, config, name, source))
