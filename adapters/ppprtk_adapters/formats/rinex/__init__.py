"""The RINEX family of formats."""
