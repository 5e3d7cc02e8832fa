"""From the choice of a covariance to its matrix, and what carries each estimate."""
