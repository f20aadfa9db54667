"""The actuary's judgement: what it does before the fit, after it, and what each entry did."""
