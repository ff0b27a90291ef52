"""Turning a file's bytes into lines, whatever saved it."""

import codecs
import io
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

from latent_envs.errors import InvalidInputError, TrajectoryFileError

# Room for 40,000 columns. Without a bound, a file with no line breaks would be read whole.
MAX_LINE_LENGTH = 2**20

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949)]
# Marks left by joining files, zero-width characters, and the end-of-file mark of DOS.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


def open_text(file: Path, encoding: str | None) -> TextIO:
    """Open a text file, keeping as they are any bytes that do not decode.

    Digits and delimiters are the same in UTF-8 and in every Windows code page, so no number
    depends on which one it is, and there is no need to guess.
    """
    if encoding is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise InvalidInputError(
                f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}"
            ) from error
    with file.open("rb") as stream:
        start = stream.read(4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    return file.open(encoding=marked or encoding or _unmarked(start), errors="surrogateescape")


def _unmarked(start: bytes) -> str:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


class Lines:
    """The lines of a stream, with the number and text of the latest one."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.number = 0
        self.latest = ""

    def __iter__(self) -> Iterator[str]:
        try:
            while line := self._stream.readline(MAX_LINE_LENGTH):
                self.number += 1
                self.latest = line
                if len(line) == MAX_LINE_LENGTH:
                    raise TrajectoryFileError(
                        f"line {self.number} reaches the limit of {MAX_LINE_LENGTH:,} characters"
                    )
                yield line
        except UnicodeError as error:
            raise TrajectoryFileError(
                f"line {self.number + 1} or a later one is not {self._stream.encoding} text: "
                "the file is cut off, or needs another encoding"
            ) from error

    def go_back_to(self, number: int) -> None:
        """Make an earlier line the latest one."""
        if number < self.number:
            self._stream.seek(0)
            self.number = 0
            for _ in islice(self, number):
                pass


def readings(text: str) -> list[str]:
    """What a cell may say: one reading, or one for each code page if it did not decode."""
    if text.isascii() or not any("\udc80" <= character <= "\udcff" for character in text):
        return [text]
    raw = text.encode(errors="surrogateescape")
    return [raw.decode(page, errors="replace") for page in _CODE_PAGES]


def trim(text: str) -> str:
    """Drop invisible characters and outer spaces, and make the inner spaces plain."""
    if text.isascii() and text.isprintable():
        return text.strip()
    # Byte A0 is the no-break space in the Windows code pages of alphabets.
    spaced = unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip("\udca0")
    return " ".join(spaced.split())


def quote(text: str) -> str:
    """A cell as a message shows it."""
    shown = readings(text.strip())[0]
    return repr(shown if len(shown) <= 60 else shown[:60] + "...")
