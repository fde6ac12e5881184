"""From an epoch of observations to a solution."""
