"""The decorators that compile numerical kernels, and cache them on disk."""

from collections.abc import Callable
from typing import TypeVar, cast

from ppprtk.kernels.compiler import allow_in_kernels
from ppprtk.kernels.kernel import Kernel

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. The kernel divides by zero as numpy does."""
    return _compiled(function)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in any order, so that the processor can take several at once."""
    return _compiled(function, reordered=True)


def long_kernel(function: Function) -> Function:
    """A kernel that lets other threads run meanwhile."""
    return _compiled(function, nogil=True)


def inline(function: Function) -> Function:
    """A plain Python function that kernels may call too. It is built into each of them."""
    allow_in_kernels(function)
    return function


def _compiled(function: Function, nogil: bool = False, reordered: bool = False) -> Function:
    fastmath = dict.fromkeys(("reassoc", "contract"), True) if reordered else False  # a set has no lasting order
    return cast(Function, Kernel(function, nogil=nogil, error_model="numpy", fastmath=fastmath))
