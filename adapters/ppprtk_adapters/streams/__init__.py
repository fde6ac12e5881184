"""Live sources of bytes, and their recordings."""
