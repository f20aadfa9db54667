"""The blend: a weighted mean of the methods that a book allows."""
