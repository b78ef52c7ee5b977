"""Open a file, a pipe or a compressed file as often as needed, as bytes or as text."""

import bz2
import codecs
import contextlib
import functools
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, b"\xfd7zXZ": lzma}
_GUESS = "cp1252"
_CHUNK = 1 << 16  # bytes; larger ones leave the cache, and take fresh pages each time


def _declared_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2], head[1::2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


class Source:
    """A file's contents, which are never all in memory unless it is a pipe."""

    def __init__(self, file: Path, encoding: str | None) -> None:
        self.file, self._piped = file, None if file.is_file() else file.read_bytes()
        self._unpacker = None
        head = self._head()
        self._unpacker = next((m for magic, m in _UNPACKERS.items() if re.match(magic, head)), None)
        head = self._head()
        self.is_plain_file = self._piped is None and self._unpacker is None
        self.is_npy = head.startswith(b"\x93NUMPY") or file.suffix.lower() == ".npy"
        self._given = encoding or _declared_encoding(head)

    def _head(self) -> bytes:
        with self.binary() as stream:
            return stream.read(400)

    @contextlib.contextmanager
    def binary(self) -> Iterator[Any]:
        """Open the unpacked bytes."""
        with open(self.file, "rb") if self._piped is None else io.BytesIO(self._piped) as raw:
            try:
                with self._unpacker.open(raw) if self._unpacker else raw as stream:
                    yield stream
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                if self._unpacker is None:
                    raise
                raise ValueError(f"the compressed file is cut short or damaged ({error})") from None

    @functools.cached_property
    def _encoding(self) -> str | None:
        """The encoding that the whole file is valid in, or None if it is not UTF-8."""
        encoding, offset = self._given or "utf-8", 0
        try:
            "".encode(encoding)
            decoder = codecs.getincrementaldecoder(encoding)()
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
        with self.binary() as stream:
            try:
                while chunk := stream.read(_CHUNK):
                    if "\0" in decoder.decode(chunk):
                        raise ValueError("it is not a text table or a .npy file; export it as CSV")
                    offset += len(chunk)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError as error:
                if self._given:
                    stream.seek(0)
                    line = stream.read(offset + error.start).count(b"\n") + 1
                    raise ValueError(f"line {line} is not {encoding}: {error.reason}") from None
                if b"\0" in chunk:
                    raise ValueError("it is not a text table or a .npy file") from None
                return None
        return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding

    @property
    def has_unknown_letters(self) -> bool:
        """Whether the code page is a guess. Numbers are safe all the same."""
        return self._encoding is None

    @contextlib.contextmanager
    def text(self) -> Iterator[TextIO]:
        """Open the lines, with their endings as written."""
        encoding = self._encoding or _GUESS
        with self.binary() as raw, io.TextIOWrapper(raw, encoding, "replace", "") as stream:
            yield stream
