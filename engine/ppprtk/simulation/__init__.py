"""Simulated receivers, with the truth behind their observations."""
