"""Settings of a projection that its methods, or its book, leave unused."""

from collections.abc import Iterator, Sequence

from hirem_spark.config.idle import changed_keys, no_effect
from hirem_spark.config.schema import Valuation
from hirem_spark.development.portfolio import Records
from hirem_spark.development.triangles import origins_reported
from hirem_spark.errors import Note
from hirem_spark.methods.interface import Need, ReservingMethod, stored_among, with_members
from hirem_spark.methods.scope import Scope

_ONLY_LOSS_RATIOS = "`input.premium` has no effect but on the loss ratios: {}."


def idle_in_projection(
    records: Records, methods: Sequence[ReservingMethod], scope: Scope, valuation: Valuation
) -> Iterator[Note]:
    """Warn of the keys that no method uses."""
    keys = [f"projection.{key}" for key in changed_keys(scope.settings)]
    keys += [f"valuation.{key}" for key in changed_keys(valuation)]
    for key in keys:
        ignoring = [method.name for method in methods if not method.uses(key)]
        if len(ignoring) == len(methods):
            yield no_effect(key, f"{', '.join(ignoring)} cannot use it")._replace(model=ignoring[0])
    if "valuation.correlation" in keys and len(records.triangles) == 1:
        yield no_effect("valuation.correlation", "it is between segments, and there is only one")
    yield from _idle_premium(records, methods, scope)
    if not records.has_claims:
        return

    observed = min(map(len, origins_reported(records.triangles).values()))
    is_damped = "projection.tail_damping" in keys
    if is_damped and scope.max_development <= observed and not _has_older_fit(methods, scope):
        yield no_effect("projection.tail_damping", "the layers run no tail. Raise max_development")


def _idle_premium(
    records: Records, methods: Sequence[ReservingMethod], scope: Scope
) -> Iterator[Note]:
    if records.config.input is None or records.config.input.premium is None:
        return
    if records.has_claims and not records.is_by_accident:
        said = _ONLY_LOSS_RATIOS.format("the reserve is RBNS only")
        yield Note(said, "warning", code="premium_unused")
    elif not any(_reads_premium(method, records) for method in with_members(methods)):
        said = _ONLY_LOSS_RATIOS.format("none of the models reads it")
        yield Note(said, "finding", code="premium_unused")


def _reads_premium(method: ReservingMethod, records: Records) -> bool:
    return Need.EXPOSURE in method.requires or (records.has_claims and method.follows_claims)


def _has_older_fit(methods: Sequence[ReservingMethod], scope: Scope) -> bool:
    """A stored fit may have seen fewer periods than the data have."""
    return any(method.fitted_on.calendar != scope.calendar for method in stored_among(methods))
