"""Physical models of what lies between a satellite and a marker."""
