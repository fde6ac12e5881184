"""The synchronous core that files, live streams and the Python API all drive: items in, solutions out."""
