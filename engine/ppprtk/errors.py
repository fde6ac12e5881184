"""Errors that the user can mend."""


class InputError(Exception):
    """Wrong input or configuration. The message is one line that names the cause."""
