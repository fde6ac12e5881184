"""The daemon: connections, workers, supervision, checkpoints and health."""
