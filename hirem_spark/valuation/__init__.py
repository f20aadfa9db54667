"""Net, discounted and risk figures of the projections, and their movement since an earlier run."""
