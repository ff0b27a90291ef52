"""Numbers as text, with a decimal point or comma and perhaps thousands separators."""

import math
import re
from collections.abc import Sequence

import numpy as np

from latent_envs.arrays import Floats, require_choice
from latent_envs.data.csv_header import Header
from latent_envs.data.text import quote, readings, trim
from latent_envs.errors import TrajectoryFileError

# How NumPy, pandas, R, databases and spreadsheets write "no value".
MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-"})

_NAMES = {".": "point", ",": "comma"}
# Typeset minus signs and apostrophes, and the full-width characters of East Asian keyboards.
_SIGNS = {0x2212: "-", 0x2013: "-", 0x2019: "'"} | {
    code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)
}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"|(?=[{mark}]\d))(?:[{mark}]\d*)?(?:e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def _plain(cell: str) -> str:
    text = trim(cell)
    return (text if text.isascii() else trim(readings(text)[0]).translate(_SIGNS)).lower()


def _values(text: str) -> dict[str, float]:
    """The number that ``text`` is under each decimal mark that fits it."""
    values = {}
    for mark, form in _FORMS.items():
        if found := form.fullmatch(text):
            digits = text.replace(found["group"], "") if found["group"] else text
            values[mark] = float(digits.replace(",", "."))
    return values


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_values(_plain(cell)))


def read_number(cell: str, mark: str) -> float:
    """A cell's number, under ``mark`` if both decimal marks fit; NaN if it has none."""
    values = _values(_plain(cell))
    number = values.get(mark, next(iter(values.values()), math.nan))
    return number if math.isfinite(number) else math.nan


class NumberReader:
    """Reads the states and actions of one file, and holds them to one decimal mark.

    The first cell that fits only one mark, such as 0,5, settles it. A cell such as 1,234 fits
    both: it is read as a fraction, and ``finish`` holds that against the rest of the file.
    """

    def __init__(self, header: Header, decimal: str | None) -> None:
        if decimal is not None:
            require_choice(decimal, _NAMES, "decimal")
        self._header = header
        self._given = decimal is not None
        self._mark = decimal
        self._reason = f"decimal is {decimal!r}"
        self._shows_thousands = False
        self._doubts: dict[str, TrajectoryFileError] = {}

    @property
    def mark(self) -> str | None:
        """The decimal mark, once it is settled."""
        return self._mark

    def read(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> Floats:
        """The state and then the action of each row, with NaN for a missing value."""
        positions = [*self._header.states, *self._header.actions]
        cells = [row[position] for row in rows for position in positions]
        values = self._read_plain(cells)
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            row, column = divmod(index, len(positions))
            values[index] = self._read_cell(cells[index], lines[row], positions[column])
        return values.reshape(len(rows), -1)

    def finish(self) -> str | None:
        """Check the doubtful cells. If they were thousands, give the mark to read again with."""
        # Where commas part the cells, the point is the decimal mark unless shown otherwise.
        settled = self._mark or ("." if self._header.delimiter == "," else None)
        for mark, error in self._doubts.items():
            if mark != settled:
                if self._shows_thousands:
                    return settled
                raise error
        return None

    def _read_plain(self, cells: list[str]) -> Floats:
        """The quick way, for cells that need no thought. NaN asks for a closer look."""
        text = "".join(cells)
        # float() would take 1_000, and any point as a decimal point.
        if "_" in text or (self._mark != "." and "." in text):
            return np.full(len(cells), np.nan)
        if self._mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        values = []
        for cell in cells:
            try:
                values.append(float(cell))
            except ValueError:
                values.append(math.nan)
        return np.array(values)

    def _read_cell(self, cell: str, line: int, position: int) -> float:
        def error(problem: str) -> TrajectoryFileError:
            return self._header.error(line, position, f"{quote(cell)} {problem}")

        text = _plain(cell)
        if text in MISSING:
            return math.nan
        values = _values(text)
        if text.lstrip("+-") in ("inf", "infinity") or any(map(math.isinf, values.values())):
            raise error("is not finite")
        if not values:
            raise error("is not a number")
        if len(values) == 2 and not self._given:
            mark = "," if "," in text else "."
            if values["."] != values[","] and mark not in self._doubts:
                problem = f"is ambiguous: the {_NAMES[mark]} may mark decimals or thousands"
                self._doubts[mark] = error(f"{problem}; set decimal to '.' or ','")
            return values[mark]
        if self._mark is None:
            (self._mark,) = values
            self._reason = f"line {line} has {quote(cell)}"
        if self._mark not in values:
            problem = f"is not a number with a decimal {_NAMES[self._mark]}, and {self._reason}"
            raise error(f"{problem}; use one decimal mark throughout")
        self._shows_thousands |= "." in text and "," in text
        return values[self._mark]
