"""The configuration: its tables, and how files, the environment and options fill them."""
