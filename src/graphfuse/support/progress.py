"""An optional progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

Report = Callable[[float], None]  # it is told the share of a step that is done

_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def stages_shown_by(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass the stages of what runs in a block to a function, bar or no bar."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


class Bar(NamedTuple):
    """A tqdm bar, or nothing."""

    shown: Any = None  # the tqdm object

    def _say(self, note: str) -> None:
        listener = _LISTENER.get()
        if listener is not None:
            listener(note)
        if self.shown is not None:
            self.shown.set_postfix_str(note)

    def begin(self, note: str) -> Report:
        """Say what the first step is, and return a way to show how far it has come."""
        self._say(note)
        last_percent = 0

        def report(share: float) -> None:
            nonlocal last_percent
            percent = int(100 * share)
            if percent != last_percent:
                last_percent = percent
                self._say(f"{note}, {percent}%")

        return report

    def announce(self, note: str) -> None:
        """Count one step, and say at once what the next and long one is."""
        if self.shown is not None:
            self.shown.update()
        self._say(note)

    def advance(self, note: str = "") -> None:
        """Count one step."""
        if self.shown is not None:
            self.shown.set_postfix_str(note, refresh=False)
            self.shown.update()


@contextlib.contextmanager
def progress_bar(wanted: bool, unit: str, total: int | None = None) -> Iterator[Bar]:
    """Show a bar on stderr, if it is wanted."""
    if not wanted:
        yield Bar()
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install graphfuse's progress extra") from error
    with tqdm(total=total, unit=unit) as shown:
        yield Bar(shown)
