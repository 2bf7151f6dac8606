"""Compiling a kernel with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def cached_jit(**options: Any) -> Callable[[Function], Function]:
    """``numba.njit(**options)``, with the machine code kept on disk if there is a place for it.

    numba's own cache makes an import fail where neither the installation nor the home folder can
    be written. There, each process compiles for itself.
    """
    from numba import njit

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, njit(cache=True, **options)(function))
        except (RuntimeError, OSError):
            return cast(Function, njit(**options)(function))

    return decorate
