# yaml-language-server: $schema=../hirem_spark/config/schema.json
# The study of the paper's section 5, with its settings: raw bias factors, the full grid, process noise only, RBNS only.
study:
  scenarios: [baseline, claim_mix, extreme_event, settlement_change]
  portfolios: 100
  claims: 125000
  seed: 1
models:
  - chain_ladder
  - {name: glm, bias_correction: true}
  - {name: gbm, bias_correction: true, grid: paper}
projection: {paths: 100, seed: 1, parameter_uncertainty: false, ibnr: false}
valuation: {calendar_risk: 0}
