"""The threads, processes or actors that run the pipeline for the daemon, and their supervision."""
