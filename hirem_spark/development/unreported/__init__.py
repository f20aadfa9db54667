"""Claims that have occurred but are not yet reported."""
