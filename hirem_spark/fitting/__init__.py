"""From development records to cells, and from cells to fitted layers."""
