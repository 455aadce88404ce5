"""Compiling a function once for a machine, with a cache that cannot serve old or damaged code.

Numba's own check is not enough. It misses a change in a called function's file, takes its files as they come,
and writes its index before the code, so that after a failed write the index points to an older release's.
So each compilation ends by writing a *seal*, the digest of the sources and of the cache's files. Nothing is
loaded unless the seal matches.
"""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from diffopf.backends.native.compiled import CompileError
from diffopf.errors import DiffopfWarning

_FOLDER = Path(__file__).parent
# Read on import, so that it describes the code that this process runs.
SOURCES = b"".join(
    path.read_bytes() for path in (*sorted(_FOLDER.glob("*.py")), *_FOLDER.parent.glob("settings.py"))
)


class Cached:
    """A function that is compiled on its first call, and apart for each choice of arguments that are None."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options | {"nogil": True, "no_cfunc_wrapper": True}
        self._variants: dict[tuple[bool, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(*arguments)(*arguments)

    def compiled_for(self, *arguments: Any) -> Callable[..., Any]:
        absent = tuple(argument is None for argument in arguments)
        if absent not in self._variants:
            self._variants[absent] = self._compile(arguments, "".join("01"[each] for each in absent))
        return self._variants[absent]

    def _compile(self, arguments: tuple[Any, ...], variant: str) -> Callable[..., Any]:
        # Numba names its files after the function. With files of their own, variants have seals of their own.
        name = f"{self._function.__name__}_{variant}_{sys.implementation.cache_tag.replace('-', '')}"
        function = FunctionType(self._function.__code__, self._function.__globals__)
        function.__qualname__ = name
        try:
            compiled, trouble = _through_cache(function, self._options, tuple(map(numba.typeof, arguments)))
        except Exception as error:  # a new Numba can fail in any way
            raise CompileError(f"{name} does not compile with Numba {numba.__version__}") from error
        if trouble is not None:
            warnings.warn(
                f"The compiled solver could not be cached ({getattr(trouble, 'strerror', None) or trouble}), "
                "so the next run will compile it again. Free some space, or name another folder in "
                "NUMBA_CACHE_DIR.",
                DiffopfWarning,
                stacklevel=2,
            )
        return compiled


def _through_cache(
    function: FunctionType, options: dict[str, Any], types: tuple[Any, ...]
) -> tuple[Callable[..., Any], Exception | None]:
    """The compiled function, and what kept it out of the cache, if anything did."""
    compiled = seal = None
    try:
        compiled = numba.njit(**options, cache=True)(function)
        seal = Path(compiled.stats.cache_path, f"{function.__qualname__}.seal")
        if not (seal.exists() and seal.read_bytes() == _digest(seal)):
            _announce()
            compiled.recompile()  # with nothing compiled yet, this only empties the cache's index
        compiled.compile(types)
        if compiled.stats.cache_misses:
            seal.write_bytes(_digest(seal))
        return compiled, None
    except Exception as trouble:  # if the cache was not the cause, compiling without it fails too
        if seal is not None:
            with suppress(OSError):
                seal.unlink()
        if compiled is None or not compiled.signatures:
            compiled = numba.njit(**options)(function)
            compiled.compile(types)
        return compiled, trouble


def _digest(seal: Path) -> bytes:
    files = sorted(seal.parent.glob(f"*.{seal.stem}-*.nb[ic]"))
    if not files:
        return os.urandom(32)  # files that cannot be found cannot be vouched for
    contents = SOURCES, numba.__version__.encode(), *map(Path.read_bytes, files)
    return hashlib.sha256(b"".join(contents)).digest()


@cache
def _announce() -> None:
    print("diffopf: compiling the solver for this machine, once for each kind of work.", file=sys.stderr)
