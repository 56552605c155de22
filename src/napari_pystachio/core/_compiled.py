"""The one way that kernels are compiled.

numba's cache follows the file that holds a kernel, not the files that it calls into. After
editing a kernel that another file's kernel calls, delete the `__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk and release the GIL. Division by 0 gives inf or NaN."""
    return numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
