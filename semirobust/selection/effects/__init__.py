"""Marginal effects of the selection models."""
