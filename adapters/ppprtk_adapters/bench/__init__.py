"""Measures the daemon from outside, as a real process between simulated receivers and a subscriber."""
