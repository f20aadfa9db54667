# What each table of results holds. `make docs` writes docs/reference/tables.md from this, and a
# test holds it against the tables that the jobs give. A column without a meaning has the common one.

common:
  segment: The segment's label, such as `line=motor`. The whole book is `all`.
  model: The name of an entry under `models`, or `selected`.
  quantity: One of the quantities above.
  basis: "`gross`, `gross_discounted`, `net` or `net_discounted`."
  claim_id: The claim's id, as text.
  accident_year: The accident year, named for the year in which it ends.
  accident_period: The period of the accident. Period 1 is that of the oldest report, so earlier accidents have 0 or less.
  rep_period: The period of the report, counted from 1. For given triangles it is the origin.
  dev: The development period. It is 1 in the period of the report, or of the accident in a triangle by accident.
  future_period: The period after the evaluation date, counted from 1.
  calendar_period: The calendar period, counted from that of the oldest report.
  age: The months from the start of the accident year.
  layer: The name of a layer of a hierarchical model.
  estimate: The best estimate. It is the exact expectation where there is a formula for it, and else the mean of the paths.
  sd: The standard deviation.
  q05: The 5% point of the distribution.
  q50: The median.
  q95: The 95% point.
  q995: The 99.5% point.
  paid: What has been paid so far, less recoveries.
  case_reserve: The case reserves at the evaluation date.
  outstanding: All that will still be paid.
  ultimate: The paid plus the outstanding.
  open: 1 if the claim is open, and 0 if it is closed.
  actual: What happened.
  expected: What was expected.

quantities:
  outstanding: All that will ever be paid, less recoveries, including the tail. It includes unreported claims if the input has occurrence dates. This is the headline.
  outstanding_reported: The part of `outstanding` that is on reported claims. Given triangles have none.
  rbns: The future payments on reported claims, open or closed, until they are `max_development` periods old.
  ibnr: The same for the claims that have occurred but are not yet reported. This is pure IBNR.
  ibnr_claims: The number of those unreported claims.
  total: The sum of `rbns` and `ibnr`. For a triangle method it is the reserve within the triangle by accident, which is not such a sum.
  tail: The part of those amounts that is paid after the development periods that the data show.
  payments: The number of future periods in which a reported claim is paid.
  open_claims: The number of future periods that a reported claim starts open, not counting the first.

The reserve:
  booking:
    has: What goes into the accounts. The risk adjustment is that of the whole book, shared out in proportion to each segment's own and then to each year's reserve, so that the rows add up.
    key: [segment, model, basis, accident_year]
    columns:
      basis: "`gross` and, under a treaty, `ceded` and `net`. Ceded is gross less net."
      paid:
      case_reserve:
      ibnr: The outstanding less the case reserves.
      outstanding:
      ultimate:
      discounted: The outstanding at `valuation.discounting`.
      risk_adjustment: It is on the discounted reserve, if there is one.
  reserve:
    has: Each model's estimate and range.
    key: [segment, model, quantity]
    columns:
      <<: &figures {estimate: , sd: , q05: , q50: , q95: , q995: }
      sd_process: The part of `sd` that is process error.
      sd_parameter: The part that is parameter error, model error and calendar risk. Both parts are empty for a total of correlated segments.
      estimate_error: The Monte Carlo error of the estimate, which is 0 where that is exact. It may overstate the true error.
      q05_error: The Monte Carlo error of `q05`.
      q50_error: The same for `q50`.
      q95_error: The same for `q95`.
      q995_error: The same for `q995`.
  ultimates:
    has: The ultimates by accident year. The outstanding is the sum of `case_reserve`, `development` and `unreported`. What the input does not tell is empty.
    key: [segment, model, accident_year]
    columns:
      paid:
      case_reserve:
      incurred: The paid plus the case reserves.
      development: What reported claims will cost beyond their case reserves, or IBNER. For given triangles it includes unreported claims.
      unreported: The reserve for unreported claims, or pure IBNR.
      outstanding:
      ultimate:
      premium: The earned premium.
      loss_ratio: The ultimate over the premium.
      reported_claims: The number of claims reported so far.
      open_claims: Those of them that are open.
      closed_claims: Those of them that are closed.
      unreported_claims: The expected number that are not yet reported.
      ultimate_claims: The reported and the unreported claims together.
  selection:
    has: What a blend and `selected` are made of. Weight times outstanding adds up to the model's own outstanding.
    key: [segment, model, accident_year, method]
    columns:
      method: A model or a member. An amount that you set is `amount`, and the change from set claim reserves is `claim_reserves`.
      outstanding:
      ultimate:
      weight: The method's weight. In segment `all` it is the segments' mean, weighted by outstanding.
  reserve_by_accident_year:
    has: The estimate and range of each accident year.
    key: [segment, model, quantity, accident_year]
    columns: *figures
  reserve_by_period:
    has: The estimate and range of each reporting period.
    key: [segment, model, quantity, rep_period]
    columns: *figures
  outstanding_cash_flows:
    has: The future payments of `outstanding` and `outstanding_reported`, to their end.
    key: [segment, model, quantity, future_period]
    columns: {<<: *figures, calendar_period: }
  cash_flows:
    has: The future payments of `rbns`, or of the `total` of given triangles.
    key: [segment, model, future_period]
    columns:
      <<: *figures
      calendar_period:
      ibnr: The expected payments on unreported claims.
      total: The expected payments on all claims.
      settlements: The expected number of settlements, less reopenings.
  claim_reserves:
    has: The reserve of each reported claim.
    key: [segment, model, claim_id]
    columns:
      estimate: The claim's part of `rbns`.
      outstanding: The claim's part of `outstanding_reported`.
      open:
      rep_period:
  projected_triangles:
    has: The lower triangles of reported claims.
    key: [segment, model, measure, rep_period, dev]
    columns:
      measure: "`paid` or `open`."
      value: The expected payments in the period, or the claims open at its start.
  judgement:
    has: What each entry of the judgement did to each model. An entry acts on top of those before it, so the effects add up.
    key: [segment, model, entry]
    columns:
      entry: The entry's place in the order in which they act.
      key: Its key under `judgement`.
      entry_segment: The segment that it names, if any.
      description: The entry in words.
      selects: The model that it selects, if any.
      reason: Your reason.
      before: The gross outstanding without the entry.
      after: The gross outstanding with it.
      effect: The difference.
      net_before: The same as `before`, net of the treaty.
      net_after: The same as `after`, net of the treaty.
      net_effect: The same as `effect`, net of the treaty.
  notes:
    has: Every warning and finding. The page of notes lists the codes.
    key: []
    columns:
      segment:
      model:
      layer:
      level: "`warning`, `finding`, or `info` for what is only for the record."
      code: A stable name for the kind of note.
      message: The note in words, which may change between releases.
      amount: The part of the reserve that the note is about, where that is known.

Risk:
  valuation:
    has: The reserve on each basis.
    key: [segment, model, quantity, basis]
    columns:
      <<: *figures
      risk_adjustment: The quantile at `valuation.confidence`, less the best estimate.
      estimate_error: The Monte Carlo error of the estimate.
  risk:
    has: The risk measures. They are amounts of the reserve, and not excesses over its mean.
    key: [segment, model, quantity, basis, level]
    columns:
      level: One of `valuation.levels`.
      value_at_risk: The quantile at that level.
      tail_value_at_risk: The mean outcome beyond it.
  one_year:
    has: The claims development result of the next year, gross and undiscounted. A loss is positive.
    key: [segment, model]
    columns:
      sd:
      q995:
      sd_without_tail: For the chain ladder, the figure of Merz and Wüthrich.
  path_totals:
    has: The whole book's outcome on each of the first 10,000 paths.
    key: [segment, model, quantity, path]
    columns:
      path: The number of the path.
      amount: The gross outcome.
      net: The outcome net of the treaty.
      ceded: The difference.
  sensitivities:
    has: How the gross outstanding changes under another assumption, with the largest change first.
    key: [segment, model, assumption]
    columns:
      assumption: "`inflation` and `discount` are a point higher. `tail` is a standard error higher. `highest_method` and `lowest_method` take that method as right. `largest_claim` adds one more claim like the largest so far."
      change: The change in the outstanding. For `discount`, it is that in the discounted reserve.

The tail, large claims and the blend:
  tail_basis:
    has: How much of the outstanding is tail, and what that rests on.
    key: [segment, model]
    columns:
      basis: What the tail is estimated from, in words.
      after_dev: The development period after which it starts.
      estimate:
      sd:
      share: Its share of the outstanding.
      open_claims: The claims that are expected to be open when it starts.
      case_reserves: The case reserves that are expected to be left then.
      yearly_decay: The factor by which its payments fall each year.
  tail_views:
    has: Each view of the tail, as a factor on the paid chain ladder.
    key: [segment, view]
    columns:
      view: "`open claims`, `fitted curve`, `case reserves`, or `weighted` for the three together."
      tail_factor: The factor from the last observed period to ultimate.
      error: The standard deviation of the log of the tail.
      weight: The view's weight.
  large_claims:
    has: Up to 20 capped claims of each segment. The amounts are restated by any price index.
    key: [segment, claim_id]
    columns:
      accident_year:
      open:
      paid:
      case_reserve:
      threshold: The amount at which the claim was capped.
      excess: The part of the claim above it.
      would_add: What the excess would add to a chain ladder by report with a fitted tail, if it were left in the triangle. The excess itself is not included.
  blend:
    has: The members of a blend. The estimate and range are of `rbns`, or of the `total` of given triangles.
    key: [segment, model, member]
    columns:
      member: The member's name.
      outstanding:
      weight: Its weight. In segment `all` it is the segments' mean, weighted by outstanding.
      estimate:
      sd:
      q05:
      q95:
      holdout_error: Its mean absolute error on the book's past, in % of what was paid.
      holdout_bias: The same with its sign, which is positive where it was too high.
  blend_by_period:
    has: The members' estimates by reporting period.
    key: [segment, model, member, rep_period]
    columns: {member: The member's name., estimate: }

Since the previous run:
  movement:
    has: The lines from the previous reserve to this one.
    key: [segment, model, quantity, basis, line]
    columns:
      line: One of the lines that the guide to an interim quarter explains.
      amount: Its amount. Payments are negative.
      expected: For the payments on earlier accidents, what the previous run expected.
      previous_date: The date of the previous run.
  ultimate_changes:
    has: The change in each accident year's ultimate, by cause.
    key: [segment, model, accident_year]
    columns:
      previous_ultimate: The ultimate of the previous run.
      ultimate:
      change: The difference, which is the sum of the next four columns.
      experience: The part from new data.
      horizon: The part beyond `max_development`, if the previous run is of the first release.
      assumptions: The part from changed settings.
      judgement: The part from changed judgement.
      paid_since: What has been paid since.
  emergence:
    has: Actual against expected, on the accidents that had occurred by the previous run.
    key: [segment, model, accident_year, measure]
    columns:
      measure: "`paid`, `incurred`, `reported` or `closed`."
      actual:
      expected: For `paid` it is the model's own cash flow, and for `reported` the run's count of unreported claims. For the other two it is the chain ladder's, which is 0 beyond the triangle's last age.
      sd: The standard deviation around that. It takes the periods as independent.
  emergence_claims:
    has: The three claims behind each difference in paid or incurred of over two standard deviations.
    key: [segment, accident_year, measure, claim_id]
    columns:
      measure: "`paid` or `incurred`."
      actual:
      expected: The claim's share of the year's, by its case reserve at the time. Without case reserves, open claims have equal shares.
  outlook:
    has: What this run expects of the next two years, from which the next run makes `emergence`. The rows that all models share have an empty `model`.
    key: [segment, model, accident_year, measure, future_period]
    columns: {measure: As in `emergence`., estimate: , sd: }
  bridge:
    has: The movement with its development and cost split by cause. There is none if the previous fit cannot value today's claims.
    key: [segment, model, quantity, line]
    columns:
      line: "`experience on known claims` and `new claims` are valued with the previous model, and `refit` is what the new model changes. `selection` is how far `selected` has moved beyond the leading model. The other lines are those of `movement`."
      amount: The line's amount.
  since_previous:
    has: Actual against expected, on the claims that were known at the previous run.
    key: [segment, model, measure]
    columns: {measure: The payments or the settlements., actual: , expected: }
  movers:
    has: The 50 claims whose paid plus outstanding changed most.
    key: [segment, model, claim_id]
    columns:
      opening: The claim's previous reserve.
      paid: What it has been paid since.
      closing: Its reserve today.
      movement: The paid plus the closing, less the opening.

The data:
  data_checks:
    has: What each data check found.
    key: [check]
    columns:
      check: The check's name, as on the page of data checks.
      count: How many rows or claims it found.
      amount: The money on them.
      description: What it looks for.
      treatment: What was done with them.
      examples: A few of them.
  reconciliation:
    has: The steps from the money in the input to that in the triangles.
    key: [line]
    columns: {line: The step in words., amount: Its amount.}
  year_triangles:
    has: The triangles of the development exhibit, as the input has them, with no index and no cap.
    key: [segment, measure, accident_year, age]
    columns:
      measure: &cumulative "`paid`, `incurred`, `reported` or `closed`."
      value: The cumulative amount or count.
      averaged: Whether the year's link ratios count in the averages.
  development_factors:
    has: The factors of the development exhibit. The last age has the tail.
    key: [segment, measure, age]
    columns:
      measure: "`paid` or `incurred`."
      estimated: The factor that the methods would use.
      selected: The same, or the one that you chose.
      cumulative: The product of the selected factors, to ultimate.
  accident_triangles:
    has: The triangles by accident period, which the triangle methods develop.
    key: [segment, measure, accident_period, dev]
    columns: {measure: *cumulative, value: The cumulative amount or count.}
  link_ratios:
    has: Their link ratios, on the amounts as they are fitted, and so restated and capped under a judgement.
    key: [segment, measure, accident_period, dev]
    columns:
      measure: "`paid` or `incurred`."
      link_ratio: The ratio of the next period's amount to this one's.
      used: Whether it counts in the factor.
      average: The volume-weighted average.
      factor: The factor that is applied.
  triangles:
    has: The triangles by reporting period.
    key: [segment, measure, rep_period, dev]
    columns:
      measure: "`paid`, the number of `payments`, or the claims `open` at the start. Given triangles have `paid`, `cumulative_paid` and `case_reserve`."
      value: The amount or count. Only `cumulative_paid` is cumulative.
  premium:
    has: The premium of each accident period.
    key: [segment, origin, accident_year]
    columns:
      origin: The accident period. Origin 0 has what lies before the first.
      premium: The earned premium.
      expected_loss_ratio: The ratio in the input, if any.
  records:
    has: A row for each claim and development period. It is valid input under `input.records`.
    key: [segment, claim_id, rep_period, dev]
    further: The covariates and the outcomes, which the page on layers lists.
  claim_states:
    has: Each claim at the start of the first future period.
    key: [segment, claim_id, rep_period, dev]
    further: The covariates.
  claims:
    has: The claims that the job `simulate` draws.
    key: [claim_id]
    columns:
      occurrence_date: The date of the accident.
      report_date: The date of the report.
      settlement_date: The date of the settlement.
      type: The covariate that the insurer sees.
      hidden: The covariate that the insurer does not see.
      extreme_event: Whether the claim is from the extreme event.
  payments:
    has: Their payments, to the end of the run-off.
    key: []
    columns: {claim_id: , date: The date of the payment., amount: Its amount.}

Hierarchical models:
  layers:
    has: What was fitted for each layer. This table and the next ones also describe a blend's hierarchical member, under its own name.
    key: [segment, model, layer]
    columns:
      records: The number of records that it was fitted on.
      dispersion: Its dispersion.
      family: Its distribution.
      link: Its link function.
      learner: "`glm` or `gbm`."
      terms: Its formula, or the settings of its trees.
  coefficients:
    has: The coefficients of the GLM layers.
    key: [segment, model, layer, term]
    columns: {term: The coefficient's name., estimate: Its value., std_error: Its standard error.}
  bias_factors:
    has: The bias factors.
    key: [segment, model, layer, dev]
    columns: {factor: The observed total over the predicted one.}
  shift_weights:
    has: The shift weights.
    key: [segment, model, dev]
    columns: {weight: The weight of the period's records in the fit.}
  importances:
    has: How much each covariate explains.
    key: [segment, model, layer, covariate]
    columns: &importance {covariate: The covariate or term., importance: Its share of 100.}
  partial_dependence:
    has: The mean outcome at each value of a covariate, before bias factors.
    key: [segment, model, layer, covariate, value]
    columns: {covariate: The covariate., value: Its value., mean: The mean outcome.}
  aggregate_test:
    has: A likelihood-ratio test of whether the claims' own covariates explain more than a triangle can.
    key: [segment, model, layer]
    columns:
      statistic: The test statistic, with the correction of Rao and Scott for weights.
      df: Its degrees of freedom.
      p_value: Its p-value.
      verdict: The result in words.
  actual_expected:
    has: Each layer's outcomes beside its fit, on the data that it was fitted on.
    key: [segment, model, layer, by, period]
    columns:
      by: "`rep_period` or `calendar_period`."
      period: The number of that period.
      actual:
      expected:
      std_error: The standard error of the actual total.
  diagnostics:
    has: The checks of each fit.
    key: [segment, model, layer, check]
    columns:
      check: The check's name, which is also the code of its warning.
      size: How far off the fit is, as a share.
      warning: The warning, or nothing.
  extrapolation:
    has: How far a projection goes beyond its data.
    key: [segment, model]
    columns:
      thin_share: The share of the reserve in development periods with fewer than 30 payments.
      left_open: The claims that are still open at `max_development`.
  paths:
    has: Simulated records of reported claims, if `projection.claim_paths` asks for them. They are drawn apart from the paths behind the figures, and have no load for large claims.
    key: [segment, model, path, claim_id, rep_period, dev]
    columns: {path: The number of the path.}
    further: The columns of `records`.

Backtests and studies:
  backtest:
    has: Each prediction beside what then happened. Input without dates has `evaluation_period` in place of `evaluation_date`.
    key: [evaluation_date, segment, model, quantity]
    columns:
      evaluation_date: The date of the fit.
      <<: &scores
        predicted: The prediction over the horizon.
        actual: What was paid in the same periods.
        percentage_error: Predicted over actual, less one, in %. It is empty if the actual is 0.
        q05:
        q95:
        left_out: What else was paid on those claims, through `input.as_of`.
  study:
    has: The same for each simulated portfolio.
    key: [scenario, portfolio, model, quantity]
    columns:
      scenario: The scenario's name.
      portfolio: The portfolio's number.
      <<: *scores
      event_start: The first day of its extreme event.
      seed: The seed that draws it again.
  backtest_summary:
    has: The errors over all dates.
    key: [segment, model, quantity]
    columns: &summary
      mean_error: The mean percentage error.
      mean_absolute_error: The mean of its size.
      coverage: The share of the cases inside the 90% range.
      cases: The number of cases.
  study_summary:
    has: The errors over all portfolios.
    key: [scenario, model, quantity]
    columns: {scenario: The scenario's name., <<: *summary}
  mean_bias_factors:
    has: The mean of `bias_factors` over the dates or portfolios.
    key: [segment, model, layer, dev]
    columns: {factor: The mean factor.}
  mean_importances:
    has: The mean of `importances` over the dates or portfolios.
    key: [segment, model, layer, covariate]
    columns: *importance
  fits:
    has: Every fitted model.
    key: [model]
    columns: {stored_model: The text of its model file.}
