"""The daemon: joins connections, workers and outlets, and serves health and the live page."""
