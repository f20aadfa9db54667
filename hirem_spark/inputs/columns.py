"""The names of the columns of development records."""

PERIODS = ("rep_period", "dev", "calendar_period")
HISTORY = ("paid_to_date", "last_size", "payments_to_date")
# Covariates that the product works out, where the input allows.
BUILT_IN = (*PERIODS, "rep_month", "rep_delay", "claim_age", *HISTORY, "case_reserve")
OUTCOMES = (
    "settlement",
    "payment",
    "size",
    "recovery",
    "recovery_size",
    "reopening",
    "closed_payment",
    "closed_size",
    "closed_recovery",
    "closed_recovery_size",
    "payment_count",
    "net_paid",
)
RESERVED = (
    *BUILT_IN,
    *OUTCOMES,
    "claim_id",
    "segment",
    "open",
    "model",
    "path",
    "rep_period_end",
    "period_end",
)
