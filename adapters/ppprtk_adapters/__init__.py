"""Everything that touches the world: formats, streams, publishing, the service and the command line."""

from typing import TYPE_CHECKING

import ppprtk  # noqa: F401  (limits BLAS threads before anything loads numpy)

if TYPE_CHECKING:
    from ppprtk_adapters.session import solve

__all__ = ["solve"]


def __getattr__(name: str) -> object:
    """`solve` is imported on first use, so that the command line starts without the numerics."""
    if name != "solve":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ppprtk_adapters.session import solve

    return solve
