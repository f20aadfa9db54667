"""Input without claims: triangles and premium. It is small, so the driver reads it whole."""
