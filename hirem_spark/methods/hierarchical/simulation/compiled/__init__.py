"""The route claim by claim, compiled by numba: for large tasks whose layers are simple enough."""
