"""A continuous outcome under selection, with no assumed distribution."""
