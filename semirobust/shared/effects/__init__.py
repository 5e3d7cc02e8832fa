"""Marginal effects, for every model."""
