"""Save and load results, as a ZIP archive of JSON and NumPy arrays (docs/file-format.md)."""

import contextlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from graphfuse.files.atomic import atomic_write
from graphfuse.graphs.graph import Graph
from graphfuse.losses.base import Loss
from graphfuse.losses.binomial import BinomialLoss
from graphfuse.losses.builtin import arguments_of, is_built_in
from graphfuse.losses.huber import HuberLoss
from graphfuse.losses.logistic import LogisticLoss
from graphfuse.losses.poisson import PoissonLoss
from graphfuse.losses.ridge import RidgeLoss
from graphfuse.losses.squared import SquaredLoss
from graphfuse.paths.path import Path, Point, points_of
from graphfuse.solvers.solution import Solution
from graphfuse.support.validation import check_type
from graphfuse.tracking.stream import Stream
from graphfuse.tracking.tracker import Tracker

FORMAT_VERSION = 2  # it only adds kinds, so a file without them is still written as version 1
_SINCE_VERSION_2 = ("stream", "huber_loss", "poisson_loss", "binomial_loss", "logistic_loss")
_HEADER = "graphfuse.json"
# What reading a cut, altered or foreign archive can raise.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError,
    AttributeError, RuntimeError,
)  # fmt: skip

Saved = Graph | Solution | Path | Tracker | Stream
File = str | os.PathLike[str] | IO[bytes]


def _from_state(cls: Any) -> Callable[..., Any]:
    def restore(**state: Any) -> Any:
        restored = cls.__new__(cls)
        restored.__setstate__(state)
        return restored

    return restore


def _restore_path(points: list[dict[str, Any]]) -> Path:
    return Path([Point(**point) for point in points])


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda obj: {name: getattr(obj, name) for name in names}


# For each kind: its class, how to list its fields, and how to rebuild it from them.
_KINDS: dict[str, tuple[type, Callable[[Any], dict[str, Any]], Callable[..., Any]]] = {
    "graph": (Graph, _attributes("edges", "weights", "n_nodes"), Graph),
    "squared_loss": (SquaredLoss, arguments_of, SquaredLoss),
    "ridge_loss": (RidgeLoss, arguments_of, RidgeLoss),
    "huber_loss": (HuberLoss, arguments_of, HuberLoss),
    "poisson_loss": (PoissonLoss, arguments_of, PoissonLoss),
    "binomial_loss": (BinomialLoss, arguments_of, BinomialLoss),
    "logistic_loss": (LogisticLoss, arguments_of, LogisticLoss),
    "solution": (Solution, vars, Solution),
    "path": (Path, lambda path: {"points": [p._asdict() for p in points_of(path)]}, _restore_path),
    "tracker": (Tracker, Tracker.__getstate__, _from_state(Tracker)),
    "stream": (Stream, Stream.__getstate__, _from_state(Stream)),
}


def _encode(value: Any, name: str, archive: zipfile.ZipFile) -> Any:
    """Write the arrays in `value` to the archive, and return the rest as JSON values."""
    if isinstance(value, Loss) and not is_built_in(value):
        raise TypeError(
            f"obj holds a {type(value).__name__}, and a saved file holds no code: use pickle for a "
            "tracker with a loss of your own, or save its solution"
        )
    for kind, (cls, fields, _) in _KINDS.items():
        if isinstance(value, cls):
            return {"$kind": kind} | _encode(fields(value), name, archive)
    if isinstance(value, np.ndarray):
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, value, allow_pickle=False)
        return {"$array": f"{name}.npy"}
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}/{key}", archive) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item, f"{name}/{k}", archive) for k, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _version_needed(value: Any) -> int:
    """Return the first version whose readers know all that `_encode` has returned."""
    if isinstance(value, dict):
        if value.get("$kind") in _SINCE_VERSION_2 or "allow_missing" in value:
            return 2
        value = list(value.values())
    return max(map(_version_needed, value), default=1) if isinstance(value, list) else 1


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        with archive.open(value["$array"]) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end is what checks the CRC
                raise ValueError(f"{value['$array']} is longer than its array")
        return array
    fields = {key: _decode(item, archive) for key, item in value.items() if key != "$kind"}
    return _KINDS[value["$kind"]][2](**fields) if "$kind" in value else fields


def _is_path(file: File, method: str) -> bool:
    if not isinstance(file, str | os.PathLike) and not hasattr(file, method):
        raise TypeError(f"file must be a path or a binary file object, not {type(file).__name__}")
    return isinstance(file, str | os.PathLike)


def write_archive(file: Any, content: Any) -> None:
    """Write any nesting of dictionaries, lists, numbers, arrays and the saved kinds."""
    opened = atomic_write(file) if _is_path(file, "write") else contextlib.nullcontext(file)
    with opened as stream, zipfile.ZipFile(stream, "w") as archive:
        encoded = _encode(content, "content", archive)
        header = {"version": _version_needed(encoded), "content": encoded}
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))


def read_archive(file: Any) -> Any:
    """Read what `write_archive` wrote."""
    with open(file, "rb") if _is_path(file, "read") else contextlib.nullcontext(file) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["version"] <= FORMAT_VERSION:
                    return _decode(header["content"], archive)
        except _DAMAGE as error:
            raise ValueError(
                f"{file} is not a graphfuse file, or is truncated or damaged ({error})"
            ) from error
    raise ValueError(
        f"{file} has format version {header['version']}, which is newer than this graphfuse reads "
        f"({FORMAT_VERSION}); upgrade graphfuse"
    )


def save(file: File, obj: Saved) -> None:
    """Write a result to a file that every later version of graphfuse can open.

    Parameters
    ----------
    file : path or binary file object
        Where to write; no suffix is added. A path is replaced atomically.
    obj : Graph, Solution, Path, Tracker or Stream
        What to write.
    """
    check_type("obj", obj, Saved, "a Graph, Solution, Path, Tracker or Stream")
    write_archive(file, obj)


def load(file: File) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Parameters
    ----------
    file : path or binary file object
        Where to read.

    Returns
    -------
    Graph, Solution, Path, Tracker or Stream

    Raises
    ------
    ValueError
        If the file is truncated, damaged, of another kind or from a newer graphfuse.
    """
    content = read_archive(file)
    if not isinstance(content, Saved):
        raise ValueError(f"{file} holds a job's checkpoint, not a saved result")
    return content
