"""Whether all that a source adds up is paid money, in one currency.

The configuration reads few of a source's columns. Others can show that some rows are recoveries
or reserves, that there are two currencies, or that a column of money is being overlooked.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.input import Input
from hirem_spark.config.source import Amounts
from hirem_spark.errors import InputError
from hirem_spark.inputs.findings import Findings, stop
from hirem_spark.inputs.labels import label_key
from hirem_spark.inputs.proposal.names import (
    CURRENCIES,
    are_debit_and_credit,
    is_a_recovery_beside,
    suggests,
    words,
)
from hirem_spark.inputs.sources import PAID, SourceColumns, names_of
from hirem_spark.inputs.values.numbers import try_numbers
from hirem_spark.inputs.values.raw import Chunk, RawColumn

# A column with more values than this is free text, and no list of kinds or currencies.
_MOST_KINDS = 50
# Money below this share of all that was paid is worth a warning only. Added where it should be
# subtracted, it counts twice, and recoveries come late, where they weigh most on a reserve.
_SMALL = 0.01

Totals = dict[str, float]


@dataclass
class MoneySeen:
    """What a source's other columns show about its money. Chunks add up."""

    paid: float = 0.0
    # Per column that may hold kinds or currencies, the paid on the rows with each of its values.
    by_value: dict[str, Totals] = field(default_factory=dict)
    # The total of each column that is named as recoveries or reserves.
    by_column: Totals = field(default_factory=dict)

    def add(self, other: "MoneySeen") -> None:
        """Count another chunk."""
        self.paid += other.paid
        self.by_column = add_totals(self.by_column, other.by_column)
        for name, totals in other.by_value.items():
            self.by_value[name] = add_totals(self.by_value.get(name, {}), totals)

    @property
    def kinds(self) -> dict[str, Totals]:
        """The columns that have few values, with each value in one spelling."""
        kinds = {}
        for name, totals in sorted(self.by_value.items()):
            if len(totals) > _MOST_KINDS:
                continue
            shown = {label_key(value): value for value in sorted(totals, reverse=True)}
            kinds[name] = dict.fromkeys(sorted(shown.values()), 0.0)
            for value, total in totals.items():
                kinds[name][shown[label_key(value)]] += total
        return kinds

    def is_large(self, amount: float) -> bool:
        """Whether so much money could move the reserve."""
        return amount > _SMALL * abs(self.paid)


def add_totals(first: Totals, second: Totals) -> Totals:
    """The sum under each name that either has."""
    totals = Counter(first)
    totals.update(second)
    return dict(totals)


def _paid_by_value(raw: RawColumn, paid: np.ndarray, counted: np.ndarray) -> Totals:
    """One value more than a list of kinds can have is enough to show that it is none."""
    values = raw.text()[counted]
    totals = pd.Series(paid[counted]).groupby(values, observed=True).sum()
    return dict(totals.head(_MOST_KINDS + 1).items())


def varies_within_a_claim(raw: RawColumn, ids: pd.Categorical) -> bool:
    """Whether some claim has rows with different values in the column."""
    return bool((pd.Series(raw.text().codes).groupby(ids.codes).nunique() > 1).any())


def _total(raw: RawColumn) -> float:
    """The sum of a column that may or may not hold numbers."""
    attempts = try_numbers(raw).values()
    best = min(attempts, key=lambda attempt: attempt.unreadable.sum())
    return float(np.nansum(best.values[~best.unreadable]))


def see_money(
    columns: SourceColumns, chunk: Chunk, paid: np.ndarray, counted: np.ndarray
) -> MoneySeen:
    """Look at a chunk's other columns. `counted` marks the rows that the filter keeps."""
    paid = np.nan_to_num(paid)
    seen = MoneySeen(float(paid[counted].sum()))
    header = chunk.table.column_names
    for name in header:
        if pa.types.is_nested(chunk.table[name].type):
            continue
        if columns.may_hold_other_money(name, header):
            seen.by_column[name] = _total(chunk.column(name))
        if columns.may_mark_rows(name):
            # It may describe the claim, and say that a recovery is hoped for or that it was denied.
            ids = chunk.column(columns.roles["claim_id"].names[0]).text()
            has_kinds = varies_within_a_claim(chunk.column(name), ids)
        else:
            has_kinds = columns.may_hold_kinds(name)
        if has_kinds:
            seen.by_value[name] = _paid_by_value(chunk.column(name), paid, counted)
    return seen


def _listed(totals: Totals) -> str:
    return "; ".join(f"'{value}' {total:,.2f}" for value, total in totals.items())


def _currencies_in(seen: MoneySeen) -> dict[str, list[str]]:
    """The values of each column whose name, or every value, is a currency's."""
    currencies = {}
    for column, totals in seen.kinds.items():
        are_codes = all(value.upper() in CURRENCIES for value in totals)
        if totals and (are_codes or suggests(column, "currency")):
            currencies[column] = list(totals)
    return currencies


def _is_converted(name: str) -> bool:
    """Whether a column of amounts says that it is in one currency."""
    has_code = not CURRENCIES.isdisjoint(words(name).upper().split())
    return has_code or suggests(name, "converted")


def _check_currencies(seen: Mapping[str, MoneySeen], spec: Input, findings: Findings) -> None:
    """The paid amounts' own column of currencies comes before that of their claims."""
    (paying,) = [name for name in seen if name in PAID] or ["payments"]
    source = spec.sources.get(paying)
    if source and all(map(_is_converted, names_of(source, PAID[paying]))):
        return
    by_source = {name: _currencies_in(money) for name, money in seen.items()}
    if by_source.get(paying):
        by_source.pop("claims", None)
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name in sorted(by_source):
        for column, values in by_source[name].items():
            found[column] |= {label_key(value): value for value in values}

    for column in sorted(found):
        currencies = sorted(found[column].values())
        if len(currencies) < 2:
            continue
        findings.add("several_currencies", len(currencies), examples=currencies)
        if spec.checks.several_currencies == "stop":
            problem = (
                f"'{column}' has the currencies {', '.join(currencies)}, which "
                "cannot be added up, nor can segments in them. Reserve one at a time, with "
                f"input.filter.include.{column}."
            )
            raise stop("several_currencies", problem)


def _check_columns(name: str, source: Amounts, seen: MoneySeen) -> None:
    """Stop on a column of recoveries that is added or overlooked, or on unread case reserves."""
    key = f"input.{name}.columns"
    added = names_of(source, PAID[name])
    sign = source.sign or 1
    for column, total in sorted(seen.by_column.items()):
        held = f"'{column}' holds {total:,.2f}"
        if column in added:
            if seen.is_large(sign * total):
                raise InputError(
                    f"{held}, which is added to the payments, though it is named like recoveries. "
                    f"To subtract it, move it from {key}.{PAID[name]} to {key}.recovery. If it "
                    "holds payments, set that key to null."
                )
        elif not seen.is_large(abs(total)):
            continue
        elif is_a_recovery_beside(column, added):
            remedy = f"name it in {key}.recovery"
            if sign * total < 0:
                remedy = f"add it to the list in {key}.{PAID[name]}"
            raise InputError(
                f"{held}, and is not read. To reserve net of these recoveries, {remedy}. To "
                f"reserve gross of them, or if they are netted already, set {key}.recovery to null."
            )
        else:
            role = "incurred" if suggests(column, "incurred") else "case_reserve"
            raise InputError(
                f"{held}, and is not read. To use the case reserves, name it in {key}.{role}. To "
                "reserve from the paid amounts alone, set that key to null."
            )


def _credits_among(totals: Totals) -> list[str]:
    """Of a debit's mark and a credit's, the one with less money."""
    if len(totals) == 2 and are_debit_and_credit(*totals):
        return [min(totals, key=lambda value: abs(totals[value]))]
    return []


def _named_as(role: str, column: str, totals: Totals) -> list[str]:
    """The values that have such a name, or that say yes in a column which has it."""
    meant = (role, "yes") if suggests(column, role) else (role,)
    return [value for value in totals if any(suggests(value, hint) for hint in meant)]


def recoveries_among(column: str, totals: Totals) -> list[str]:
    """The kinds of row that are recoveries by their names, and yet have positive amounts."""
    named = _named_as("recovery", column, totals)
    named = [value for value in named if not suggests(value, "estimate")]
    return [value for value in (*named, *_credits_among(totals)) if totals[value] > 0]


def _other_rows_among(column: str, totals: Totals) -> list[str]:
    """The kinds of row that are voids, or have a name that stands against that of the payments."""
    others = _named_as("void", column, totals)
    if any(suggests(value, "paid_row") for value in totals):
        others += _named_as("other_row", column, totals)
    return sorted(set(others))


def no_payments_among(column: str, totals: Totals) -> list[str]:
    """The kinds of row that are neither payments nor plainly recoveries, and would be added."""
    estimates = [value for value in totals if suggests(value, "estimate")]
    # A negative one undoes a payment, as it should.
    return estimates + [value for value in _other_rows_among(column, totals) if totals[value] > 0]


def returned_money(seen: MoneySeen) -> float:
    """The negative payments that a column names as recoveries, voids or reversals."""
    most = 0.0
    for column, totals in seen.kinds.items():
        named = {*_named_as("recovery", column, totals), *_other_rows_among(column, totals)}
        returned = [totals[value] for value in named if not suggests(value, "estimate")]
        most = min(most, sum(total for total in returned if total < 0))
    return most


def _has_kinds(name: str, column: str, totals: Totals, seen: MoneySeen) -> bool:
    """Whether a column says of what kind each row is, and not all rows are of one."""
    # A loss run's columns describe its claims, unless they say which rows are paid.
    has_paid_rows = any(suggests(value, "paid_row") for value in totals)
    if name == "snapshots" and (suggests(column, "claim_status") or not has_paid_rows):
        return False
    is_named = any(suggests(column, role) for role in ("column_of_kinds", "recovery", "void"))
    has_blanks = seen.is_large(abs(seen.paid - sum(totals.values())))
    return is_named and (len(totals) > 1 or has_blanks)


def _check_kinds(name: str, spec: Input, seen: MoneySeen, findings: Findings) -> None:
    """Stop on rows that are no payments, by a column for which nothing says what they are."""
    source = spec.sources[name]
    assert isinstance(source, Amounts)
    chosen = {*source.only, *spec.filter.include, *spec.filter.exclude}
    for column, totals in seen.kinds.items():
        if not _has_kinds(name, column, totals, seen):
            continue
        found = f"The {name} are added up over all values of '{column}': {_listed(totals)}."
        recoveries = [] if column in source.subtract else recoveries_among(column, totals)
        others = [] if column in chosen else no_payments_among(column, totals)
        others = [value for value in others if value not in recoveries]
        # The changes in a reserve add up to little, however large they are.
        has_estimates = any(suggests(value, "estimate") for value in others)
        if has_estimates or seen.is_large(sum(totals[value] for value in others)):
            raise InputError(
                f"{found} The rows with '{others[0]}' seem to be no payments. List the values to "
                f"read in input.{name}.only.{column}, and those to subtract also in "
                f"input.{name}.subtract.{column}."
            )
        if seen.is_large(sum(totals[value] for value in recoveries)):
            raise InputError(
                f"{found} The rows with '{recoveries[0]}' seem to be recoveries. To subtract them, "
                f"list them in input.{name}.subtract.{column}; if they are payments, give [] "
                f"there. To reserve gross of them, list them in input.filter.exclude.{column}."
            )
        small = [*recoveries, *others]
        amount = sum(totals[value] for value in small)
        findings.add("positive_recoveries", len(small), amount, small)


def check_money(seen: Mapping[str, MoneySeen], spec: Input, findings: Findings) -> None:
    """Stop where the sources' other columns show that the paid amounts are not what they seem."""
    _check_currencies(seen, spec, findings)
    for name in ("payments", "snapshots"):
        source = spec.sources.get(name)
        if name in seen and isinstance(source, Amounts):
            _check_columns(name, source, seen[name])
            _check_kinds(name, spec, seen[name], findings)
