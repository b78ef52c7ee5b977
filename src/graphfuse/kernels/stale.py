"""Delete the cache entries that other versions of the kernels, or of Numba, have left behind.

Several installations may share a folder, so an entry also has to be long unused. If it is wanted
after all, it is compiled again.
"""

import contextlib
import re
import time
from pathlib import Path

import numba

from graphfuse.kernels.cache import source_digest

_UNUSED_FOR = 30 * 86_400  # seconds
_INDEX = re.compile(r"(?P<module>\w+)\.[\w.]+-[0-9a-f]{16}\.nbi")  # module.kernel-hash.nbi


def _is_current(index: Path, module: str) -> bool:
    """Look for the stamps that an index holds, without unpickling it."""
    content = index.read_bytes()
    try:
        stamps = source_digest(module), numba.__version__
    except FileNotFoundError:  # the module is gone
        return False
    return all(stamp.encode() in content for stamp in stamps)


def delete_stale_entries(directory: Path) -> int:
    """Return how many were deleted. Any other file stays, as does one that cannot be deleted."""
    count = 0
    deadline = time.time() - _UNUSED_FOR
    for index in directory.glob("*.nbi"):
        name = _INDEX.fullmatch(index.name)
        if not name:
            continue
        with contextlib.suppress(OSError):
            machine_code = index.with_suffix(".1.nbc")
            files = [index, machine_code] if machine_code.exists() else [index]
            last_use = max(max(stat.st_atime, stat.st_mtime) for stat in map(Path.stat, files))
            if last_use < deadline and not _is_current(index, name["module"]):
                for file in files:  # the index first, so that none points at nothing
                    file.unlink()
                count += 1
    return count
