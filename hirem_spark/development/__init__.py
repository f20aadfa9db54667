"""From claims and payments to development records and triangles."""
