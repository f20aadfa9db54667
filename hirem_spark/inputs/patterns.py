"""When the rows of an export count as showing a pattern."""

# Fewer rows than this show none: five alike come up by chance once in 32 times.
ENOUGH_ROWS = 5
# A pattern holds if nine rows in ten show it. Real books have slips, and those are for the data
# checks to name.
NEARLY_ALL = 0.9
