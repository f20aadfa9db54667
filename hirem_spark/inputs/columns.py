"""The names of the columns of parsed rows and of development records."""

# Until records are built, covariates carry a prefix, so that one may be called `date` or `status`.
COVARIATE = "covariate:"
# So do the columns that `segment_by` and `input.filter` name.
LABEL = "label:"
# Marks the rows of a loss run that lack a value, until their money is counted and they are dropped.
INCOMPLETE = "(incomplete)"
# Where a parsed row came from; the row is 0 where the reader cannot know it.
FILE = "(file)"
ROW = "(row)"
# The label of a missing value.
MISSING = "(missing)"
# The most values of a covariate or segment: a judgement, which guards against a column of ids.
MAX_LEVELS = 2000

PERIODS = ("rep_period", "dev", "calendar_period")
# Covariates that sum up a claim's past payments.
HISTORY = ("paid_to_date", "last_size", "payments_to_date")
# Covariates that a model works out from its own clock, as `development.clock` describes.
TIMES = ("clock_age", "clock_cohort", "log_speed", "trend")
# What was known of a claim at an earlier date, and what its cohort and kind showed in their first
# year. `methods.hierarchical.experience` describes them.
OWN_AMOUNTS = ("own.reserve", "own.paid", "own.recent")
OWN = (*OWN_AMOUNTS, "own.open", "own.fade")
FIRST_YEAR = ("first_year.cohort", "first_year.kind")
EXPERIENCE = (*OWN, *FIRST_YEAR)
# The covariates that depend on a fit, and so are in no record.
DERIVED = (*TIMES, *EXPERIENCE)
# Covariates that the product works out, where the input allows.
_FROM_DATES = ("rep_month", "rep_delay", "late_entry_days", "claim_age")
BUILT_IN = (*PERIODS, *_FROM_DATES, *HISTORY, "case_reserve", *DERIVED)
# Each of these has a twin with the prefix `closed_`, which is zero unless the claim starts the
# period closed.
TWINNED = ("payment", "size", "recovery", "recovery_size", "reserved", "closing_reserve")
_CLOSED_TWINS = tuple(f"closed_{name}" for name in TWINNED)
# The outcomes by which the presets develop a case reserve.
CASE_RESERVE_OUTCOMES = ("reserved", "closing_reserve", "closed_reserved", "closed_closing_reserve")
# What a layer can model, in the order of the records' columns.
OUTCOMES = (
    "settlement",
    "reopening",
    *TWINNED,
    *_CLOSED_TWINS,
    "incurred_change",
    "payment_count",
    "net_paid",
)
# The names that a user's covariate cannot have.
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
