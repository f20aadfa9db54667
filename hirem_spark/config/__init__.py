"""The configuration: its keys, the layer formulas, and how a file is loaded."""
