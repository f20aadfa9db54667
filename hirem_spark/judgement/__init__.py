"""From the entries of a judgement to the book that the methods are given."""
