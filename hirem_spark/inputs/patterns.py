"""When the rows of an export count as showing a pattern."""

# Fewer rows than this show none: five alike come up by chance once in 32 times.
ENOUGH_ROWS = 5
# A pattern holds if nine rows in ten show it. Real books have slips, and those are for the data
# checks to name.
NEARLY_ALL = 0.9
# How alike two words must be to pass for a slip of the pen: all but one letter in five.
MISSPELT = 0.8
# Changes in a reserve are negative about half the time, and payments and balances seldom. At this
# share, a quarter of the rows could be such changes.
MANY_NEGATIVE = 0.125
# So many claims or payments in doubt could move the reserve by as much.
MATERIAL = 0.05
