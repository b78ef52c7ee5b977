"""Decode a text file into numbered lines."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    """A file's lines; line number k is ``lines[k - 1]``."""

    lines: list[str]
    guessed_code_page: bool  # numbers are safe all the same, but letters may be wrong


def _detect_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def read_text(file: Path, encoding: str | None) -> Text:
    """Decode by the given encoding, a byte-order mark, or UTF-8; failing all, as Windows-1252."""
    data = file.read_bytes()
    encoding = encoding or _detect_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(f"line {line} is not valid {encoding}: {error.reason}") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise ValueError("it is not a text table or a .npy file; export or unpack it as CSV")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return Text(re.split(r"\r*\n|\r", text), guessed)
