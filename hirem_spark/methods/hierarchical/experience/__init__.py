"""What a claim, its cohort and its kind have shown so far, as covariates of their future."""
