"""The on-disk cache of compiled kernels.

It stands in for ``cache=True``, which has four faults that matter on a cluster: it raises when no
directory is writable, it ignores a warmed directory that is read-only, it misses edits to a callee
in another file, and processes that save different signatures at once can swap their files.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

_KERNELS = Path(__file__).parent
# Either `from graphfuse.kernels.submodule import ...` or `from graphfuse.kernels import a, b`.
_IMPORT = re.compile(r"^from graphfuse\.kernels(?:\.(\w+) import| import ([\w, ]+))", re.MULTILINE)


@functools.cache
def _sources(module: str) -> dict[str, bytes]:
    """Return the source of a module of kernels, and of all those that it imports, by name."""
    found = {module: (_KERNELS / f"{module}.py").read_bytes()}
    for submodule, listed in _IMPORT.findall(found[module].decode()):
        names = [submodule] if submodule else listed.split(", ")
        for name in names:
            found |= _sources(name)
    return found


@functools.cache
def source_digest(module: str) -> str:
    """Return a hash that changes with any source that a module's kernels are compiled from."""
    return hashlib.sha256(repr(sorted(_sources(module).items())).encode()).hexdigest()[:16]


def cache_directories() -> list[Path]:
    """List the places where compiled kernels are looked for; the first writable one gets them."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "graphfuse")]
    user_wide = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [_KERNELS / "__pycache__", Path(user_wide, "graphfuse")]


class KernelCache(NullCache):
    """Keeps each signature of one function in files of its own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__.rpartition(".")[2]
        self._name = f"{self._module}.{function.__qualname__}"

    def _entries(self, signature: Any, codegen: Any) -> Iterator[tuple[Path, Any]]:
        """Yield each cache directory, with the entry that a signature has or would have there."""
        target = (codegen.magic_tuple(), sys.version_info[:2], numba.__version__)
        # The sources are part of the name, so that an index never points at other machine code.
        digest = source_digest(self._module)
        key = repr((signature, target, digest, numba.config.BOUNDSCHECK))
        name = f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        for directory in cache_directories():
            yield directory, IndexDataCacheFile(str(directory), name, digest)

    def holds(self, signature: Any, target_context: Any) -> bool:
        """Tell whether a compilation has been saved."""
        entries = self._entries(signature, target_context.codegen())
        return any(os.path.exists(entry._index_path) for _, entry in entries)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the saved compilation, or None to have Numba compile."""
        target_context.refresh()
        for _, entry in self._entries(sig, target_context.codegen()):
            try:
                payload = entry.load(self._name)
            except Exception:  # unpickling a damaged file can raise anything
                continue
            if payload is not None:
                return CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Save a compilation where possible; otherwise it lasts for this process only."""
        if cres.library.has_dynamic_globals:  # addresses that mean nothing to another process
            return
        for directory, entry in self._entries(sig, cres.codegen):
            with contextlib.suppress(OSError):
                os.makedirs(directory, exist_ok=True)
                entry.flush()  # so that a damaged index is never read
                entry.save(self._name, cres._reduce())
                return
