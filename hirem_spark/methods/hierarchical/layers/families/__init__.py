"""The distributions of a layer's outcome.

To add one, write a subclass of `Family`, list it in `registry.FAMILIES`, and give its links in
`config.layers.FAMILY_RULES`. Other code asks a family for its traits, never for its name.
"""
