"""Options that are text or lists of text, which the configuration's own tables validate."""

from typing import Any

import typer

One = str | None
Many = list[str] | None


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)
