"""Selection models with normal errors."""
