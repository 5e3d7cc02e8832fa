"""From arrays to a fit: the problem, its starts, and the rounds of removal."""
