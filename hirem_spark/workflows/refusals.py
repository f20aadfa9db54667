"""All that a job refuses once it knows its book, and before it fits anything.

The configuration alone is checked when it is loaded, and the input when it is read. After this
file, only a fit that fails can stop a job.
"""

from collections.abc import Sequence

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.schema import Valuation
from hirem_spark.development.capping import layers_of
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.errors import InputError
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.judgement.checks import LaterEntries, refuse_entries_before_fit
from hirem_spark.methods.claim_reserves import ClaimRows
from hirem_spark.methods.fitting import refuse_unmet_needs
from hirem_spark.methods.interface import Need, ReservingMethod, stored_among
from hirem_spark.methods.scope import Scope
from hirem_spark.valuation.correlation import correlation_matrix
from hirem_spark.valuation.movement.same_book import BookChange

Methods = Sequence[ReservingMethod]

# Paths times periods. A series of that many doubles takes 40 MB, and a segment has a dozen.
MAX_PATH_PERIODS = 5_000_000
# The same over all segments, which the driver holds at once. A model then takes up to 1 GB.
MAX_HELD_PATH_PERIODS = 10_000_000


def refuse_before_fit(
    book: JudgedBook,
    methods: Methods,
    scope: Scope,
    valuation: Valuation,
    change: BookChange | None = None,
) -> None:
    """Stop a job that could not give the figures asked of it. The methods need not be fitted.

    `change` sets the book against that of `previous`.
    """
    records = book.given
    refuse_unmet_needs(records, methods)
    refuse_entries_before_fit(book)
    claims = ClaimRows.of_records(records) if has_claim_ids(records.types) else None
    fitted = book.capped.as_judged.capped.book
    entries = LaterEntries(book.judgement, records.book, fitted, methods, claims)
    refuse_before_valuing(records, entries, scope, valuation, change)
    _refuse_unused_inflation(records, scope)
    _refuse_unused_as_of(records, scope)
    _refuse_too_many_paths(records, methods, scope)


def refuse_before_projection(
    records: Records, fitted: Methods, scope: Scope, treaty: Reinsurance | None
) -> None:
    """Stop unless the fitted methods can project the book, which may not be that of their fit."""
    refuse_unmet_needs(records, fitted)
    _refuse_too_many_paths(records, fitted, scope)
    if treaty:
        _refuse_treaty(treaty, records, scope, records.book.years)
    if layers_of(treaty):
        _refuse_net_of_other_claims(records, fitted)


def refuse_before_valuing(
    records: Records,
    entries: LaterEntries,
    scope: Scope,
    valuation: Valuation,
    change: BookChange | None,
) -> None:
    """Check all that can change without a fit. It does not read the records' parts."""
    methods = entries.methods
    refuse_unmet_needs(records, methods)
    entries.refuse_what_cannot_act()
    _refuse_unused_loss_ratio(records, methods)
    correlation_matrix(valuation, list(records.triangles))
    if valuation.reinsurance:
        _refuse_treaty(valuation.reinsurance, records, scope, entries.book.years)
    if change:
        change.refuse_unlike(methods)


# Settings that are meant to move the reserve.


def _refuse_unused_inflation(records: Records, scope: Scope) -> None:
    """A rate takes the place of the trend in the claims' costs, which triangles do not show."""
    if scope.settings.future_inflation is not None and not records.has_claims:
        raise InputError(
            "Configuration, projection.future_inflation: it cannot act on given triangles, so the "
            "reserve would lack it. Give the rate as `future` in judgement.inflation_index, which "
            "acts on every model."
        )


def _refuse_unused_loss_ratio(records: Records, methods: Methods) -> None:
    """A loss ratio is of an accident year, and claims without IBNR are developed by report."""
    premium = records.premium
    if premium is None or premium["expected_loss_ratio"].isna().all() or not records.has_claims:
        return
    if records.is_by_accident:
        return
    for method in methods:
        if Need.EXPOSURE in method.requires:
            raise InputError(
                f"Model '{method.name}' would ignore the premium and its expected_loss_ratio, "
                "which need occurrence dates and projection.ibnr. Add them, or remove that column "
                "from input.premium."
            )


def _refuse_unused_as_of(records: Records, scope: Scope) -> None:
    spec = records.config.input
    if records.has_claims or spec is None or spec.as_of is None or not scope.calendar.dated:
        return
    if spec.as_of < scope.calendar.end(scope.calendar.periods):
        raise InputError(
            f"input.as_of is for claims, and the triangles would be valued at "
            f"{scope.calendar.label}. To value them at {spec.as_of}, set `evaluation_date`."
        )


# The treaty.


def _refuse_treaty(treaty: Reinsurance, records: Records, scope: Scope, years_known: int) -> None:
    _refuse_terms_by_year(treaty, records, scope, years_known)
    if not layers_of(treaty):
        return
    if not records.has_claims:
        raise InputError("A treaty needs claims, and the input is triangles. Give net triangles.")
    if not has_claim_ids(records.types):
        raise InputError("A treaty needs claim ids. Name them in input.records.columns.claim_id.")
    if records.further_parts:
        raise InputError(
            "A treaty applies to a whole claim, but segment_by divides claims into parts. "
            "Run the treaty without that column in segment_by."
        )


def _refuse_terms_by_year(
    treaty: Reinsurance, records: Records, scope: Scope, years_known: int
) -> None:
    if not treaty.by_accident_year:
        return
    has_unreported = records.is_by_accident
    if not scope.calendar.dated or (records.has_claims and not has_unreported):
        raise InputError(
            "Terms by accident year need occurrence dates and projection.ibnr. Add them, or "
            "give one set of terms."
        )
    if not scope.is_whole:
        # A backtest has the years of all its dates, and scores on the terms that it predicts on.
        return

    # A schedule of terms may run on beyond the book's years. One that stands apart is mistyped.
    years = records.accident_years
    oldest = years.name(years_known - 1)
    latest = years.name(0)
    named = {*treaty.by_accident_year, *range(oldest, latest + 1)}
    for year in treaty.by_accident_year:
        if not named.issuperset(range(min(year, oldest), max(year, latest))):
            raise InputError(
                f"Configuration, valuation.reinsurance.by_accident_year: there is no accident year "
                f"{year}. They run from {oldest} to {latest}. Correct or remove it."
            )


def _refuse_net_of_other_claims(records: Records, fitted: Methods) -> None:
    """A net figure comes from a second fit, which a model that is only applied does not have."""
    for method in stored_among(fitted):
        if method.follows_claims and not method.fitted_on.is_book_of(records):
            raise InputError(
                f"Model '{method.name}' was fitted on other claims, so it has no right figure net "
                "of a retention. Run `reserve`, or remove the retention from valuation.reinsurance."
            )


# The number of paths.


def _refuse_too_many_paths(records: Records, methods: Methods, scope: Scope) -> None:
    periods = max(scope.calendar.periods, scope.max_development)
    segments = len(records.triangles)
    most = MAX_PATH_PERIODS // periods
    size = f"{periods} periods"
    most_held = MAX_HELD_PATH_PERIODS // (segments * periods)
    if most_held < most and any(method.uses("projection.paths") for method in methods):
        most = most_held
        size = f"{segments:,} segments and {size}"
    if scope.settings.paths > most:
        raise InputError(f"With {size}, projection.paths can be at most {most:,}. Lower it.")
