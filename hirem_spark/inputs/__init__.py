"""From files, tables and the simulation machine to typed claims and payments."""
