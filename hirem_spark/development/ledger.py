"""Development from a ledger of claims and payments, and optionally case reserves."""

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Checks
from hirem_spark.development.book import (
    MONEY_DECIMALS,
    Book,
    Grid,
    Movements,
    case_reserve_columns,
    claim_days,
    covariates,
    split_money,
    where,
)
from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import Column, column
from hirem_spark.inputs.columns import FILE
from hirem_spark.inputs.days import NEVER, to_date
from hirem_spark.inputs.findings import CHECKS, Findings


class Ledger(Book):
    def __init__(
        self,
        claims: pd.DataFrame,
        payments: pd.DataFrame,
        case_reserves: pd.DataFrame | None,
        checks: Checks,
        flat: bool,
    ) -> None:
        super().__init__(checks)
        self.claims, _ = self.one_row_per(["claim_id"], claims, "report_date", report_repeats=not flat)
        self.reported, settled = (self.claims[name].to_numpy() for name in ("report_date", "settlement_date"))
        self.check_occurrences(self.claims, True, self.reported)
        self.found("filtered", self.claims, ~self.claims["included"].to_numpy(), self.reported)
        early = settled < self.reported
        treatment = self.found(
            "settlement_before_report",
            self.claims,
            early,
            self.reported,
            lambda row: (
                f"has the settlement_date {to_date(settled[row])}, before its report on {to_date(self.reported[row])}"
            ),
        )
        self.settled = np.where(early, NEVER if treatment == "open" else self.reported, settled)
        self.dropped: dict[str, float] = {}
        self._take_payments(payments)
        self.estimates = None
        if case_reserves is not None:
            estimates, _ = self.one_row_per(["claim_id", "date"], case_reserves, "date")
            estimates = estimates.assign(claim=self._link(estimates, "has a case reserve"))
            self.estimates = estimates[estimates["claim"] >= 0].sort_values(["claim", "date"])

    def _link(self, rows: pd.DataFrame, has: str) -> np.ndarray:
        """Each row's claim, or -1."""
        ids, theirs, day = column(self.claims, "claim_id"), column(rows, "claim_id"), rows["date"].to_numpy()
        row_of_id = np.full(len(ids.categories) + 1, -1)
        row_of_id[ids.codes] = np.arange(len(ids))
        claim = row_of_id[ids.categories.get_indexer(theirs.categories)][theirs.codes]
        if (lost := claim < 0).any() and len(ids):
            # A spreadsheet drops leading zeros. Where only one claim can be meant, that is the one.
            bare = pd.Series(np.arange(len(ids)), pd.Index(ids.astype(object)).str.lstrip("0"))
            bare = bare[~bare.index.duplicated(keep=False)]
            claim[lost] = bare.reindex(theirs.categories.str.lstrip("0"), fill_value=-1).to_numpy()[theirs.codes[lost]]
            self.found("ids_without_zeros", rows, lost & (claim >= 0), day)
        self.found(
            "payments_without_claim",
            rows,
            claim < 0,
            day,
            lambda row: f"{has} on {to_date(day[row])}, but its claim_id is not among the claims",
        )
        return claim

    def _take_payments(self, payments: pd.DataFrame) -> None:
        day, amount = payments["date"].to_numpy(), payments["amount"].to_numpy()
        claim = self._link(payments, "has a payment")
        reported, settled = (
            np.append(days, none)[claim] for days, none in ((self.reported, -NEVER), (self.settled, NEVER))
        )
        # A fixed order makes every sum the same to the last bit, and puts identical payments side by side.
        order = np.argsort(amount)
        order = order[np.argsort((claim[order] << 20) + day[order], kind="stable")]
        early, repeated = day < reported, self._repeats(payments, order, claim)
        moved = self.found(
            "payments_before_report",
            payments,
            early,
            reported,
            lambda row: (
                f"has a payment with the date {to_date(day[row])}, before its report on {to_date(reported[row])}"
            ),
        )
        kept = np.ones(len(day), bool)
        for check, rows in {
            "payments_without_claim": claim < 0,
            "identical_payments": repeated & (self.checks.identical_payments == "drop"),
            "payments_before_report": early & (moved == "drop"),
        }.items():
            self.dropped[f"Dropped: {CHECKS[check][0].lower()}"] = float(amount[rows & kept].sum())
            kept &= ~rows
        self.found("payments_after_settlement", payments, kept & (day > settled), day)
        self.found("negative_payments", payments, kept & (amount < 0), day)
        order = order[kept[order]]
        self.claim, self.day, self.amount = claim[order], np.maximum(day, reported)[order], amount[order]

    def _repeats(self, payments: pd.DataFrame, order: np.ndarray, claim: np.ndarray) -> np.ndarray:
        day, amount, file = payments["date"].to_numpy(), payments["amount"].to_numpy(), column(payments, FILE)
        same = (np.diff(claim[order]) == 0) & (np.diff(day[order]) == 0) & (np.diff(amount[order]) == 0)
        twin = np.full(len(day), -1)
        twin[order[1:][same]] = order[:-1][same]
        repeated = (twin >= 0) & (claim >= 0) & (amount != 0)
        # Two equal payments in one file may well be real. In two text files, the exports probably overlap.
        parquet = file.categories.str.contains(r"\.(?:parquet|pq)$")
        overlap = repeated & (file.codes != file.codes[twin]) & ~parquet[file.codes]
        for rows, default in ((overlap, "stop"), (repeated & ~overlap, "keep")):
            self.found(
                "identical_payments",
                payments,
                rows,
                day,
                lambda row: (
                    f"has the payment of {amount[row]:,.2f} on {to_date(day[row])} also at {where(payments, twin[row])}"
                ),
                self.checks.identical_payments or default,
            )
        return repeated

    def develop(self, calendar: Calendar, last: int, findings: Findings) -> pd.DataFrame:
        ends = calendar.end_days(last + 1)
        self.report(ends[last], findings)
        known = (self.reported <= ends[calendar.periods]) & self.claims["included"].to_numpy()
        rows = np.flatnonzero(known)
        grid = Grid(np.searchsorted(ends, self.reported[rows]), last + 1)

        seen = known[self.claim] & (self.day <= ends[last])
        period_of_day = np.searchsorted(ends, np.arange(ends[0], ends[last] + 1))
        paid_row = grid.row((np.cumsum(known) - 1)[self.claim[seen]], period_of_day[self.day[seen] - ends[0]])
        amount = self.amount[seen]
        net_paid = np.bincount(paid_row, amount, grid.size).astype(float).round(MONEY_DECIMALS)
        count = np.bincount(paid_row[amount > 0], minlength=grid.size) * (net_paid > 0)

        settled = self.settled[rows]
        settled_in = np.where(settled <= ends[last], np.searchsorted(ends, settled), last + 2)[grid.claim]
        columns = grid.keys(self.claims, rows) | covariates(self.claims, rows[grid.claim])
        columns |= grid.date_covariates(self.claims, rows, ends)
        if self.estimates is not None:
            columns |= self._case_reserves(grid, rows, ends[np.minimum(grid.period, last)], grid.period < settled_in)
        outcomes = {
            "open": (grid.period <= settled_in).astype(np.int8),
            "settlement": (grid.period == settled_in).astype(np.int8),
            "net_paid": net_paid,
            "payment_count": count.astype(np.int32),
        }
        return pd.DataFrame(columns | outcomes, copy=False)

    def _case_reserves(
        self, grid: Grid, rows: np.ndarray, end: np.ndarray, open_after: np.ndarray
    ) -> dict[str, Column]:
        """An estimate stands until the next. An incurred amount runs down as the claim is paid."""
        assert self.estimates is not None
        owner, day = np.append(self.estimates["claim"], -1), np.append(self.estimates["date"], NEVER)
        keys, paid = (owner[:-1] << 32) + day[:-1], np.append(0, np.cumsum(self.amount))
        name = "case_reserve" if "case_reserve" in self.estimates else "incurred"

        def at(claim: np.ndarray, when: np.ndarray) -> np.ndarray:
            latest = np.searchsorted(keys, (claim << 32) + when, side="right") - 1
            value = np.append(self.estimates[name], 0)[latest]  # type: ignore[index]
            if name == "incurred":
                through = np.searchsorted((self.claim << 32) + self.day, (claim << 32) + when, side="right")
                value = (value - (paid[through] - paid[np.searchsorted(self.claim, claim)])).round(2)
            return np.where(owner[latest] == claim, value, 0)

        first = np.searchsorted(owner[:-1], rows)
        first_seen = at(rows, np.minimum(day[first], end[grid.start]))
        return case_reserve_columns(grid, at(rows[grid.claim], end), first_seen, open_after)

    def movements(self) -> Movements:
        return Movements(claim_days(self.claims, self.reported), self.claim, self.day, self.amount)

    def reconcile(self, calendar: Calendar) -> dict[str, float]:
        return self.dropped | split_money(self.movements(), calendar.evaluation_day)
