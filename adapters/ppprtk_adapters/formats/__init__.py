"""Readers and writers of file and wire formats."""
