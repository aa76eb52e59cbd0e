"""Compiling, the cache of compiled code on disk, and scratch memory."""

import hashlib
import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target

# Without its runtime, numba cannot allocate arrays, and does not count references to them.
_jit: Any = partial(
    cast(Any, numba.njit), nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False
)
_CACHE_LINE = 64

_compiling = threading.Lock()
_scratch = threading.local()


class _Cache(FunctionCache):
    """Numba's own raises on a damaged file or a full disk, although compiling would do."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling raises anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def cached(dispatcher: Any) -> Any:
    """Keep a jitted function's code on disk, where that is possible."""
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return _jit(no_cpython_wrapper=True)(function)


class Compiled:
    """A function that Python calls, compiled when first used with each dtype of its first argument.

    The other arguments' types must follow from that dtype. Arrays are C-contiguous and writable.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._versions: dict[np.dtype, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        dtype = arguments[0].dtype
        if dtype not in self._versions:
            with _compiling:
                if dtype not in self._versions:
                    self._versions[dtype] = self._compile(arguments)
        return self._versions[dtype](*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        signature = tuple(numba.typeof(argument) for argument in arguments)
        # Numba names a cache file after the function. It does not notice a change to a subroutine
        # in another file, and processes that add different versions to one file can mix them up.
        # So each version of the sources, the types and the processor gets a name of its own.
        source = self._function
        copy = FunctionType(source.__code__, source.__globals__)
        version = (
            _sources(Path(__file__).parent),
            _sources(Path(inspect.getfile(source)).parent),
            str(signature),
            numba.__version__,
            processor(),
        )
        copy.__qualname__ += "_" + hashlib.sha256(repr(version).encode()).hexdigest()[:12]
        dispatcher = cached(_jit()(copy))
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher


@cache
def _sources(folder: Path) -> str:
    files = sorted(folder.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def processor() -> tuple[str, str, str]:
    """What numba compiles for: the architecture, the model and its features."""
    return cpu_target.target_context.codegen().magic_tuple()


def scratch(entries: int, dtype: np.dtype) -> np.ndarray:
    """This thread's working memory, valid until its next call. Fresh pages would cost more than
    the arithmetic done in them."""
    size = entries * dtype.itemsize
    if len(getattr(_scratch, "memory", ())) < max(size, 1):
        _scratch.memory = ()
        _scratch.memory = aligned(size + size // 4 + 1, np.dtype(np.uint8))
    return _scratch.memory[:size].view(dtype)


def aligned(entries: int, dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a cache line."""
    memory = np.empty(entries + _CACHE_LINE, dtype)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE // dtype.itemsize
    return memory[start : start + entries]
