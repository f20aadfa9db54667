"""A regression of each claim's future payments on its present state (Richman and Wüthrich)."""
