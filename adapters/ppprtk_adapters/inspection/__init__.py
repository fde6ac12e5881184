"""Says what files and streams hold, and what would stop a base and a rover from fixing."""
