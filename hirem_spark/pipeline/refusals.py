"""All that a job refuses once it knows its book, and before it fits anything.

The configuration alone is checked when it is loaded, and the input when it is read. After this
file, only a fit that fails can stop a job.
"""

from collections.abc import Sequence

from hirem_spark.config.judgement import Factors, Placed, Selection, TailFactor
from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.errors import InputError, suggest
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.judgement.checks import refuse_what_cannot_act
from hirem_spark.judgement.naming import refusal
from hirem_spark.methods.interface import Need, ReservingMethod, leading, stored_among
from hirem_spark.pipeline.fit import refuse_other_amounts, refuse_unmet_needs
from hirem_spark.pipeline.movement.same_book import BookChange
from hirem_spark.pipeline.net import cedes_along_paths
from hirem_spark.results.correlation import correlation_matrix
from hirem_spark.results.scope import Scope
from hirem_spark.valuation.treaty import layers_of

Methods = Sequence[ReservingMethod]

# Paths times periods. A series of that many doubles takes 40 MB, and a segment has a dozen.
MAX_PATH_PERIODS = 5_000_000
# The same over all segments, where the driver holds them at once. A model then takes up to 1 GB.
MAX_HELD_PATH_PERIODS = 10_000_000


def refuse_before_fit(
    book: JudgedBook, methods: Methods, scope: Scope, change: BookChange | None = None
) -> None:
    """Stop a job that could not give the figures asked of it. The methods need not be fitted.

    `change` sets the book against that of `previous`.
    """
    records = book.given
    refuse_unmet_needs(records, methods)
    for placed in book.judgement.entries():
        _refuse_without_taker(placed, book, methods)
    refuse_what_cannot_act(book)
    _refuse_missed_headline(book, methods)
    _refuse_unused_inflation(book, methods, scope)
    _refuse_unused_loss_ratio(records, methods, scope)
    _refuse_unused_as_of(records, scope)
    _refuse_settings(book, methods, scope)
    if change:
        change.refuse_unlike(methods)


def refuse_before_projection(book: JudgedBook, fitted: Methods, scope: Scope) -> None:
    """Stop unless the fitted methods can project the book, which may not be that of their fit."""
    refuse_unmet_needs(book.given, fitted)
    refuse_other_amounts(book, fitted)
    _refuse_settings(book, fitted, scope)
    _refuse_net_of_other_claims(book.given, fitted, scope)


def _refuse_settings(book: JudgedBook, methods: Methods, scope: Scope) -> None:
    """Those under `projection` and `valuation`."""
    if scope.valuation:
        correlation_matrix(scope.valuation, list(book.given.triangles))
    if treaty := scope.treaty:
        _refuse_terms_by_year(treaty, book.given, scope)
        _refuse_layer(treaty, book, methods)
    _refuse_too_many_paths(book, methods, scope)


# Judgement, and other settings that are meant to move the reserve.


def _develops(method: ReservingMethod, entry: Factors | TailFactor, records: Records) -> bool:
    """Whether the entry's factors act on the method."""
    if not method.members:
        return method.developed_measure == entry.basis
    members = [member for member in method.members if not member.lacking(records)]
    # A blend of claims works by report, and takes its tail from the member that follows them.
    if any(member.follows_claims for member in members):
        if isinstance(entry, TailFactor):
            return False
        if (entry.use or entry.leave_out) and records.has_occurrences:
            return False
    return any(member.developed_measure == entry.basis for member in members)


def _refuse_idle_factors(placed: Placed, book: JudgedBook, methods: Methods) -> None:
    entry = placed.entry
    assert isinstance(entry, Factors | TailFactor)
    records = book.given
    if not any(_develops(method, entry, records) for method in methods):
        remedy = "chain_ladder" if entry.basis == "paid" else "incurred_chain_ladder"
        problem = f"no model develops the {entry.basis} triangle with it."
        raise refusal(placed, f"{problem} Add `{remedy}`, and name it in judgement.select.")

    is_by_report = records.has_occurrences and not records.config.projection.ibnr
    if isinstance(entry, Factors) and (entry.use or entry.leave_out) and is_by_report:
        problem = "`use` and `leave_out` are for the triangle by accident, which is not projected."
        raise refusal(placed, f"{problem} Set projection.ibnr to true.")


def _refuse_missed_headline(book: JudgedBook, methods: Methods) -> None:
    """With a selection, the user has said whose figures make the headline."""
    lead = leading(methods)
    for placed in () if book.judgement.select else book.judgement.entries():
        entry = placed.entry
        if isinstance(entry, Factors | TailFactor) and not _develops(lead, entry, book.given):
            raise refusal(
                placed,
                f"it does not act on {lead.name}, which is the headline. Say in judgement.select "
                "which model's figures to take.",
            )


def _refuse_without_taker(placed: Placed, book: JudgedBook, methods: Methods) -> None:
    """Stop if an entry is for a kind of model that the job does not have."""
    entry = placed.entry
    names = [method.name for method in methods]
    if isinstance(entry, Selection) and entry.model is not None and entry.model not in names:
        raise refusal(
            placed, f"'{entry.model}' is not under `models`. {suggest(entry.model, names)}"
        )
    if placed.key == "claim_reserves" and not any(method.follows_claims for method in methods):
        raise refusal(placed, "no model gives a claim a reserve. Add `blend` or `auto`.")
    if placed.key == "exclude" and book.given.config.projection.model:
        raise refusal(placed, "a stored model is not fitted again. Remove it, or run `reserve`.")
    if isinstance(entry, Factors | TailFactor):
        _refuse_idle_factors(placed, book, methods)


def _takes(method: ReservingMethod, key: str, records: Records) -> bool:
    """Before its fit, a blend lists members that the book cannot have."""
    runnable = [one for one in method.members or [method] if not one.lacking(records)]
    return any(one.uses(key) for one in runnable)


def _refuse_unused_inflation(book: JudgedBook, methods: Methods, scope: Scope) -> None:
    key = "projection.future_inflation"
    if scope.settings.future_inflation is None:
        return
    has_headline = scope.is_whole and not book.judgement.select
    meant = [leading(methods)] if has_headline else methods
    if not any(_takes(method, key, book.given) for method in meant):
        raise InputError(
            f"Configuration, {key}: it cannot act on {', '.join(one.name for one in meant)}, so "
            "the reserve would lack it. Give the rate as `future` in judgement.inflation_index, "
            "which acts on every model, or put `auto` first under `models`."
        )


def _refuse_unused_loss_ratio(records: Records, methods: Methods, scope: Scope) -> None:
    """A loss ratio is of an accident year, and claims without IBNR are developed by report."""
    premium = records.premium
    if premium is None or premium["expected_loss_ratio"].isna().all() or not records.has_claims:
        return
    if records.has_occurrences and records.config.projection.ibnr:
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


def _refuse_layer(treaty: Reinsurance, book: JudgedBook, methods: Methods) -> None:
    layers = layers_of(treaty)
    records = book.given
    if layers == [None]:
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
    for method in filter(cedes_along_paths, methods):
        if len(layers) > 1:
            problem = "take one retention and limit for all accident years"
        elif book.changes_projections:
            problem = "do not know of the judgement"
        else:
            continue
        raise InputError(
            f"Model '{method.name}' cedes along its paths, which {problem}. Fit it on this book "
            "with `net: capped`."
        )


def _refuse_terms_by_year(treaty: Reinsurance, records: Records, scope: Scope) -> None:
    if not treaty.by_accident_year:
        return
    has_unreported = records.has_occurrences and scope.settings.ibnr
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
    oldest = years.name(next(iter(records.accidents.values())).years - 1)
    latest = years.name(0)
    named = {*treaty.by_accident_year, *range(oldest, latest + 1)}
    for year in treaty.by_accident_year:
        if not named.issuperset(range(min(year, oldest), max(year, latest))):
            raise InputError(
                f"Configuration, valuation.reinsurance.by_accident_year: there is no accident year "
                f"{year}. They run from {oldest} to {latest}. Correct or remove it."
            )


def _refuse_net_of_other_claims(records: Records, fitted: Methods, scope: Scope) -> None:
    """A net figure comes from a second fit, which a model that is only applied does not have."""
    if scope.treaty is None or layers_of(scope.treaty) == [None]:
        return
    for method in stored_among(fitted):
        is_applied = method.follows_claims and not method.fitted_on.is_book_of(records)
        if is_applied and not cedes_along_paths(method):
            raise InputError(
                f"Model '{method.name}' was fitted on other claims, so it has no right figure net "
                "of a retention. Run `reserve`, or remove the retention from valuation.reinsurance."
            )


# The number of paths.


def _driver_holds_paths(book: JudgedBook, methods: Methods, scope: Scope) -> bool:
    """Only a hierarchical model leaves each segment's in a task, if nothing else needs them."""
    with_paths = [method for method in methods if method.uses("projection.paths")]
    if any(method.members or not method.projects_tail for method in with_paths):
        return True
    is_correlated = scope.valuation and scope.valuation.correlation
    is_judged = book.changes_projections or book.judgement.select
    return bool(with_paths and (scope.treaty or is_correlated or is_judged))


def _refuse_too_many_paths(book: JudgedBook, methods: Methods, scope: Scope) -> None:
    periods = max(scope.calendar.periods, scope.max_development)
    segments = len(book.given.triangles)
    most = MAX_PATH_PERIODS // periods
    size = f"{periods} periods"
    most_held = MAX_HELD_PATH_PERIODS // (segments * periods)
    if most_held < most and _driver_holds_paths(book, methods, scope):
        most = most_held
        size = f"{segments:,} segments and {size}"
    if scope.settings.paths > most:
        raise InputError(f"With {size}, projection.paths can be at most {most:,}. Lower it.")
