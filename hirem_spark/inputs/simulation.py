"""The paper's simulation machine (appendix A), with its four scenarios."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pyarrow as pa

from hirem_spark.config.simulation import Machine, Simulated
from hirem_spark.errors import InputError
from hirem_spark.frames import same_as_previous
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, day_number

# Claims are generated in blocks with their own seeds, so that any task can make any block. One
# block holds the paper's portfolio.
BLOCK = 125_000
_TYPES = ["T1", "T2", "T3"]
_HIDDEN_LEVELS = ["L", "M", "H"]
_CENT = 0.01
# A share that drifts to exactly zero may come out just below it.
_FLOAT_DUST = 1e-12


@dataclass(frozen=True)
class _Occurrences:
    """When claims occur, in days, and whether each falls in the extreme event."""

    time: np.ndarray
    extreme: np.ndarray


@dataclass(frozen=True)
class _ReportedClaims:
    """The claims of a block that are reported in time to be seen. Times are in days."""

    # Each claim's position among all that occurred in the block.
    number: np.ndarray
    occurred: np.ndarray
    extreme: np.ndarray
    # The position of its type: 0 for T1.
    kind: np.ndarray
    reported: np.ndarray


@dataclass(frozen=True)
class _Payments:
    """Per payment: the position of its claim, the years since the report, and its size."""

    claim: np.ndarray
    years: np.ndarray
    size: np.ndarray


def blocks(spec: Simulated) -> int:
    """How many blocks the portfolio has. The last may be short."""
    return (spec.claims + BLOCK - 1) // BLOCK


def event_start(spec: Simulated) -> date | None:
    """The first day of the extreme event, as given or drawn. None in the other scenarios."""
    if spec.scenario != "extreme_event":
        return None
    machine = spec.parameters
    if machine.event_start:
        return machine.event_start
    rng = np.random.default_rng([spec.seed, 0])
    day_of_year = int(rng.integers(365))
    return date(machine.event_year, 1, 1) + timedelta(day_of_year)


def _occurrences(spec: Simulated, claims: int, rng: np.random.Generator) -> _Occurrences:
    """Step 1: claims occur evenly over time, except during the extreme event."""
    machine = spec.parameters
    first_day = day_number(machine.first_occurrence)
    last_day = day_number(machine.last_occurrence)
    days = np.arange(first_day, last_day + 1)
    extreme = np.zeros(len(days), bool)
    if start := event_start(spec):
        days_into_event = days - day_number(start)
        extreme = (days_into_event >= 0) & (days_into_event < machine.event_days)
        if not extreme.any():
            raise InputError(
                f"The extreme event of {start} is outside the occurrence dates. Set event_year."
            )
    weight = np.where(extreme, machine.event_multiplier, 1.0)
    chosen = rng.choice(len(days), claims, p=weight / weight.sum())
    time_of_day = rng.random(claims)
    return _Occurrences(days[chosen] + time_of_day, extreme[chosen])


def _types(spec: Simulated, occurred: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each claim's type. In the scenario `claim_mix`, the shares drift by occurrence year."""
    machine = spec.parameters
    shares = np.array([machine.type_shares])
    if spec.scenario == "claim_mix":
        dates = occurred.astype(np.int64).astype("datetime64[D]")
        year = dates.astype("datetime64[Y]").astype(int) + 1970
        years_of_drift = year - machine.first_occurrence.year
        shares = shares + np.outer(years_of_drift, machine.type_drift)
        if shares.min() < -_FLOAT_DUST:
            raise InputError("type_drift takes a type's share below zero. Make it smaller.")
    thresholds = shares.cumsum(axis=1)[:, :-1]
    uniform = rng.random((len(occurred), 1))
    return (uniform >= thresholds).sum(axis=1)


def _reported_claims(spec: Simulated, claims: int, rng: np.random.Generator) -> _ReportedClaims:
    """Draw occurrences, types and reporting delays. Claims reported too early are left out."""
    machine = spec.parameters
    occurrences = _occurrences(spec, claims, rng)
    kind = _types(spec, occurrences.time, rng)
    alpha = np.take(machine.report_alpha, kind)
    delay = machine.max_report_delay * rng.beta(alpha, machine.report_beta)
    reported = occurrences.time + delay * DAYS_PER_YEAR
    kept = np.flatnonzero(reported >= day_number(machine.first_report))
    return _ReportedClaims(
        number=kept,
        occurred=occurrences.time[kept],
        extreme=occurrences.extreme[kept],
        kind=kind[kept],
        reported=reported[kept],
    )


def _payments(
    machine: Machine,
    kind: np.ndarray,
    hidden: np.ndarray,
    duration: np.ndarray,
    rng: np.random.Generator,
) -> _Payments:
    """Steps 4 and 5: payments until settlement, at exponential intervals, of log-normal size."""
    delays = rng.standard_exponential((len(kind), machine.max_payments))
    delays[:, 0] /= np.take(machine.first_payment_rate, kind)
    delays[:, 1:] /= np.take(machine.later_payment_rate, kind)[:, None]
    times = delays.cumsum(axis=1, out=delays)
    claim, number = np.nonzero(times <= duration[:, None])
    years = times[claim, number]

    power = np.take(machine.size_power, hidden[claim])
    growth = machine.size_growth * years**power
    log_median = np.log(machine.size_median)[kind[claim]] + growth
    size = rng.lognormal(log_median, machine.size_sigma)
    size = np.maximum(size.round(2), _CENT)

    # A chance repeat of a claim's day and amount would look like a duplicated row.
    is_repeat = same_as_previous(claim) & same_as_previous(size)
    size[1:] += _CENT * is_repeat
    return _Payments(claim, years, size.round(2))


def _days_per_year(spec: Simulated, occurred: np.ndarray) -> np.ndarray:
    """How many days a year of each claim's development takes.

    Faster handling moves the dates only: sizes stay as if nothing had changed.
    """
    machine = spec.parameters
    after_change = occurred >= day_number(machine.change_date)
    changed = (spec.scenario == "settlement_change") & after_change
    return np.where(changed, machine.change_factor, 1.0) * DAYS_PER_YEAR


def _dates(days: np.ndarray) -> pa.Array:
    return pa.array(np.floor(days).astype(np.int32), pa.date32())


def _labels(codes: np.ndarray, labels: list[str] | pa.Array) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), labels)


def simulate_block(spec: Simulated, block: int) -> dict[str, pa.Table]:
    """One block's `claims` and `payments`, with their whole run-off.

    Later reports, and payments after year nine, are included.
    """
    machine = spec.parameters
    rng = np.random.default_rng([spec.seed, 1, block])
    claims_before = block * BLOCK
    claims = _reported_claims(spec, min(BLOCK, spec.claims - claims_before), rng)

    hidden = rng.choice(len(_HIDDEN_LEVELS), len(claims.number), p=machine.hidden_shares)
    beta = np.take(machine.settlement_beta, claims.kind)
    duration = machine.max_settlement_delay * rng.beta(machine.settlement_alpha, beta)
    payments = _payments(machine, claims.kind, hidden, duration, rng)

    clock = _days_per_year(spec, claims.occurred)
    settled = claims.reported + duration * clock
    paid_on = claims.reported[payments.claim] + payments.years * clock[payments.claim]

    ids = pa.array(claims_before + claims.number + 1).cast(pa.string())
    claim_columns = {
        "claim_id": ids,
        "occurrence_date": _dates(claims.occurred),
        "report_date": _dates(claims.reported),
        "settlement_date": _dates(settled),
        "type": _labels(claims.kind, _TYPES),
        "hidden": _labels(hidden, _HIDDEN_LEVELS),
        "extreme_event": _labels(claims.extreme, ["no", "yes"]),
    }
    payment_columns = {
        "claim_id": _labels(payments.claim, ids),
        "date": _dates(paid_on),
        "amount": payments.size,
    }
    return {"claims": pa.table(claim_columns), "payments": pa.table(payment_columns)}
