"""The movement since an earlier run."""
