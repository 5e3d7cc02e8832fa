"""Statistics that more than one family needs. Private."""
