"""Sources of corrections for the rover: a base, precise products or a network."""
