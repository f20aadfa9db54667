# What each code in the table `notes` means. `make docs` writes docs/reference/notes.md from this,
# and a test holds it against the notes in the source.

The input and the settings:
  accepted_doubt: A doubt about the input that would stop the job is accepted in `input.checks`.
  negative_total: The payments add up to less than zero.
  unlisted_status: Claims with a status that no list names count as open, though few are paid or closed afterwards.
  reported_on_occurrence: Every claim is reported on the day that it occurs.
  very_old_claims: A few claims were reported years before all the others.
  history_not_fitted: The fits start later than the input, whose earlier periods are not complete.
  segment_tie_out: Claims have changed segment. The note ties the segment's paid to the latest loss run.
  unexplained_money: The triangles differ from the input by a small amount that no check accounts for.
  unfiltered_premium: The premium lacks a column that `input.filter` uses.
  premium_earned_to_date: The running year's premium is taken as that earned by the evaluation date.
  premium_unused: The premium acts only on the loss ratios that are shown.
  loss_ratios_changed: "`value` has found other expected loss ratios in `input.premium`, and uses them."
  accident_year_of_report: There are no occurrence dates, so a claim is in the year of its report.
  stored_year_end: The stored records keep accident years that do not end on 31 December.
  no_effect: A key is set, but cannot act.
  setting_not_for_model: The chain ladder keeps Mack's parameter error, although `parameter_uncertainty` is off.

Unreported claims:
  no_ibnr: The reserve has nothing for claims that are not yet reported.
  fitted_without_ibnr: The model was fitted without unreported claims, so it has no `ibnr` or `total`.
  unreported_counted_by: The note says whether unreported claims are counted together or by a covariate.
  hardly_reported: The last year has reported so few of its claims that their number comes from earlier months.
  delays_beyond_data: Claims are still reported at the longest delays that the data can show.
  reports_corrected: The pattern of reports missed in the past, so its estimate is scaled.
  premium_unused_for_counts: A year has claims but no premium, so the counts follow the trend.

Triangle methods:
  thin_factor: Link ratios rest on far smaller amounts than they would multiply, so those periods mostly add amounts.
  unpaid_origin: An origin with nothing paid gets no chain ladder reserve.
  no_standard_error: There is only one link ratio, and so no range.
  stops_early: "`rbns` and `total` stop at the last development period that is observed."
  young_segment: Part of a young segment's reserve rests on the whole book's development.
  chain_ladder_stands_in: The method lacks its data in a segment, and the paid chain ladder takes its place.
  business_ended: A given triangle has no rows for its newest origins, which therefore get no reserve.
  origin_from_exposure: An origin that has next to nothing yet follows Bornhuetter-Ferguson.
  origin_without_premium: An origin with payments but no premium follows the chain ladder.
  premium_out_of_scale: The paid and the premium seem to be in different units, or of different books.
  claims_as_exposure: There is no premium, so the claim counts are the exposure.
  prior_from_experience: Without an `expected_loss_ratio`, an origin's prior is the experience of earlier years.
  loss_ratio_unused: Cape Cod estimates its own loss ratio, and does not use the one that is given.

Hierarchical models:
  speed_and_inflation: The note gives the change in the speed of settlement, and the inflation, that `auto` found.
  odd_newest_year: The newest year's first payments are far from those of earlier years.
  last_diagonal: The latest period differs from the fit by over 5%, and by over three standard errors.
  drift_by_rep_period: Actual over expected moves across the reporting periods by over 10%, and by over three standard errors.
  drift_by_calendar_period: The same holds across the calendar periods.
  claim_mix: Over 5% of the last two years' claims would have to change level to match the earlier mix, and this is hardly chance.
  new_level: Open claims have a level that has only been seen in its reporting period.
  layer_depends_on: The note lists what a layer depends on.
  layer_fit: A layer's fit met a difficulty, which the message names.
  layer_sampled: A layer was fitted on a weighted sample of its records.
  unmodelled_payments: Some payments or recoveries are in none of the layers.
  unseen_level: Claims with a level that the fit never saw are valued at the most common level.
  above_fitted_range: Claims with a number above any in the fit are valued at the largest.
  thin_periods: Much of the reserve rests on development periods with few payments.
  case_reserves_held: No layer develops the case reserves, so they stay at their last value.
  future_inflation_set: "`projection.future_inflation` takes the place of the fitted trend."
  tail_of_layers: The layers run the tail, in place of the usual one.
  no_stored_tail: The model was stored without a tail, so one is fitted on today's claims.

The blend:
  member_refused: A member could not use the data, and is left out.
  absurd_member: A member's estimate is far beyond the others', and is left out.
  prior_weights: The past is too short, or a segment too small, to test the members on, so they keep their prior weights.
  single_member: There is one member, so the range has no disagreement between methods.
  members_stood_in_for: On other data than those of the fit, the triangle members follow a claim-level one.

The reserve and its valuation:
  large_tail: Over 20% of the outstanding is paid after the development periods that are observed.
  tail_leans_on_book: A segment with few old claims takes much of its tail from the whole book.
  reserve_far_above_paid: The reserve is over 20 times all that has been paid.
  monte_carlo_error: The estimate is a mean of paths, and the note gives its error.
  large_claims_capped: The note gives the threshold of a fit, and what the excess above it adds.
  net_above_gross: The estimate on the net claims is above the gross one, so the layer takes nothing.
  treaty_years_without_accidents: The treaty has terms for years beyond those of the book.

Judgement:
  judgement_misses_headline: An entry moves some models, but none that the headline takes.
  below_paid: Under the judgement, some accident year has a negative reserve.
  selection_outside_range: The selection is outside the leading model's 90% range.
  workbook_differs: The reserve is not the one that the saved workbook showed.
  calendar_year_shifted: An excluded calendar year is taken as periods that reach into another year.
  exclusion_empties_period: The exclusions would leave a development period with nothing, so it keeps its data.
  exclusion_only_in_tail: A method of your own is given whole triangles, so exclusions act only on its tail.
  factor_beyond_segment: A chosen factor is for a development period that the segment has not reached.
  reserve_on_closed_claim: A reserve is set on a closed claim.
  claim_reserve_replaced: The selection of its year takes the place of a claim's set reserve.
  no_claim_reserves_to_set: The model has no claim reserves, so those that are set do not move it.
  paths_restated: The table `paths` has restated or capped amounts.
  stored_judgement: A stored model was fitted under a judgement whose effect is not measured here.

The movement:
  movement_since: The note gives the date of the previous run.
  parts_moved: The note gives the leading model's tail and excess of large claims, then and now.
  previous_year_end: The two runs have different accident years, and the movement is by the earlier run's.
  previous_headline: The movement that is shown does not start from the previous headline.
  previous_other_segments: The runs have different segments, so only the whole book has a movement.
  segments_removed: Segments of the previous run have left the book.
  paid_restated: What had been paid by the earlier date has changed by over 1%.
  previous_claims_missing: Claims of the previous run are not in today's input, and their reserve is released.
  previous_judgement_dropped: An earlier judgement was for a segment that has gone.
  previous_settings_unusable: The earlier settings cannot be applied today, so their change is shown as experience.
  no_emergence: The previous run stored no `outlook`, or is too old for it, so there is no `emergence`.
  no_bridge: The earlier fit cannot value today's claims, so there is no `bridge`.
