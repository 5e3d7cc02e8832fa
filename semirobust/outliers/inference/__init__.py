"""Standard errors and tests that allow for the search for outliers."""
