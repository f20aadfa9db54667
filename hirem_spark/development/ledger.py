"""Development from a ledger of claims and payments."""

from collections import Counter

import numpy as np
import pandas as pd

from hirem_spark.development.book import (
    MONEY_DECIMALS,
    Book,
    Grid,
    count_odd_dates,
    covariates,
    differing_column,
    distinct_rows,
)
from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import column
from hirem_spark.inputs.values import to_date


class Ledger(Book):
    def __init__(self, claims: pd.DataFrame, payments: pd.DataFrame) -> None:
        super().__init__()
        self.claims, repeated = distinct_rows(claims, ["claim_id"])
        self.reported = self.claims["report_date"].to_numpy()
        self.settled = self.claims["settlement_date"].to_numpy()
        ids, paid_on = column(self.claims, "claim_id"), column(payments, "claim_id")
        row_of_id = np.full(len(ids.categories) + 1, -1)
        row_of_id[ids.codes] = np.arange(len(ids))
        claim = row_of_id[ids.categories.get_indexer(paid_on.categories)][paid_on.codes]
        day, amount = payments["date"].to_numpy(), payments["amount"].to_numpy()
        self._check_claims(repeated)
        self.fault(
            claim < 0,
            day,
            lambda row: (
                f"The payment of {amount[row]:,.2f} on {to_date(day[row])} is for claim '{paid_on[row]}', which "
                "is not among the claims. Add the claim, or remove its payments."
            ),
        )
        # A fixed order makes every sum the same to the last bit.
        order = np.flatnonzero(claim >= 0)
        order = order[np.argsort(amount[order])]
        self.claim, self.day, self.amount = claim[order], day[order], amount[order]
        self.fault(
            self.day < self.reported[self.claim],
            self.day,
            lambda row: (
                f"Claim '{ids[self.claim[row]]}' has a payment on {to_date(self.day[row])}, before its report on "
                f"{to_date(self.reported[self.claim[row]])}. Correct one of the dates."
            ),
        )

    def _check_claims(self, repeated: np.ndarray) -> None:
        ids = column(self.claims, "claim_id")
        self.fault(
            repeated,
            np.minimum(self.reported, np.roll(self.reported, 1)),
            lambda row: (
                f"Claim '{ids[row]}' has rows that differ in {differing_column(self.claims, row)}. "
                "Keep one version of each claim."
            ),
        )
        self.fault(
            self.settled < self.reported,
            self.settled,
            lambda row: (
                f"Claim '{ids[row]}' settles on {to_date(self.settled[row])}, before its report on "
                f"{to_date(self.reported[row])}. Correct the date, or leave it empty while the claim is open."
            ),
        )

    def _known(self, evaluation_day: int) -> np.ndarray:
        return (self.reported <= evaluation_day) & self.claims["included"].to_numpy()

    def develop(self, calendar: Calendar, last: int, findings: Counter[str]) -> pd.DataFrame:
        ends = calendar.end_days(last + 1)
        self.refuse_faults(ends[last])
        known = self._known(ends[calendar.periods])
        rows = np.flatnonzero(known)
        findings["Claims left out by input.filter"] += int((self.reported <= ends[calendar.periods]).sum()) - len(rows)
        count_odd_dates(self.claims, rows, findings)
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
        outcomes = {
            "open": (grid.period <= settled_in).astype(np.int8),
            "settlement": (grid.period == settled_in).astype(np.int8),
            "net_paid": net_paid,
            "payment_count": count.astype(np.int32),
        }
        return pd.DataFrame(columns | outcomes, copy=False)

    def paid_after(self, calendar: Calendar, as_of: int) -> pd.DataFrame:
        evaluation_day = calendar.end_days(calendar.periods)[-1]
        later = self._known(evaluation_day)[self.claim] & (self.day > evaluation_day) & (self.day <= as_of)
        segment = column(self.claims, "segment")[self.claim[later]]
        return pd.DataFrame({"segment": segment, "amount": self.amount[later]})
