# yaml-language-server: $schema=../hirem_spark/config/schema.json
# A portfolio from the paper's simulation machine, reserved by the blend, the chain ladder and claim by claim.
input:
  simulated: {scenario: baseline, claims: 125000, seed: 1}
  covariates: [type]
evaluation_date: 2020-12-31
accident_year_end: 12-31
models: [blend, chain_ladder, auto]
projection: {paths: 1000, seed: 1}
