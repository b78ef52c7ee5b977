"""The finished stages of a job, in a folder that the client and all workers can reach."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from graphfuse.distributed.workers import Futures, Workers
from graphfuse.files.checkpoint import Checkpoint
from graphfuse.files.storage import read_archive, write_archive

RECORD = "job.gf"  # names the job, and lists the stages that are complete

Result = tuple[dict[str, Futures], dict[str, Any]]  # what the workers hold, and plain figures


def _write(value: Any, file: Path) -> None:
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    write_archive(file, value)


def _read(file: Path, kind: type | None) -> Any:
    return read_archive(file) if kind is None else kind(**read_archive(file))


class Stages:
    """Runs each stage that the folder does not have yet. With no folder, it keeps nothing."""

    def __init__(
        self,
        workers: Workers,
        announce: Callable[[str], object],
        folder: Path | None = None,
        job: dict[str, Any] | None = None,
    ) -> None:
        self._workers = workers
        self._announce = announce
        # Absolute, since workers may run in another folder.
        self._folder = Path(os.path.abspath(folder)) if folder else None
        self._record = Checkpoint(folder / RECORD if folder else None, job or {})
        self._done = self._record.read() or {}

    def has(self, name: str) -> bool:
        """Tell whether a stage was finished earlier."""
        return name in self._done

    def run(self, name: str, kinds: Mapping[str, type], work: Callable[[], Result]) -> Result:
        """Return a stage's result. `kinds` gives the classes of the values that are not arrays."""
        workers = self._workers
        folder = self._folder
        self._announce(f"{name} (finished earlier)" if name in self._done else name)
        if folder is None:
            return work()

        def files(key: str, count: int) -> list[Path]:
            return [folder / f"{name}-{key}-{k}.gf" for k in range(count)]

        if name not in self._done:
            on_workers, figures = work()
            counts = {key: len(futures) for key, futures in on_workers.items()}
            workers.gather(
                [
                    workers.map(_write, on_workers[key], files(key, counts[key]))
                    for key in on_workers
                ]
            )
            self._done[name] = {"counts": counts, "figures": figures}
            self._record.write(**self._done)
        # Going on from the files also spares a lost worker's successor the earlier stages.
        on_workers = {
            key: workers.map(_read, files(key, count), shared=(kinds.get(key),))
            for key, count in self._done[name]["counts"].items()
        }
        return on_workers, self._done[name]["figures"]
