"""Finding a CSV's header, and with it the delimiter."""

import csv
import re
from dataclasses import dataclass
from itertools import islice

from latent_envs.data.columns import ColumnNames, describe
from latent_envs.data.text import Lines, quote, trim
from latent_envs.errors import InvalidInputError, TrajectoryFileError

MAX_TITLE_LINES = 200
# The space goes last: it also pads the others.
_DELIMITERS = ",;\t| "
_ALLOWED = re.compile(r'[^\w"\r\n.+-]|_')


@dataclass(frozen=True)
class Header:
    """A CSV's column names, and the positions from 0 of those that are read."""

    cells: list[str]
    delimiter: str
    states: list[int]
    actions: list[int]
    episode: int | None
    line: int

    def error(self, line: int, position: int, problem: str) -> TrajectoryFileError:
        """The error for one cell."""
        return TrajectoryFileError(f"line {line}, {describe(self.cells, position)}: {problem}")

    def is_repeated_by(self, row: list[str]) -> bool:
        """Whether a row is this header again, as where two logs were joined."""
        return all(
            at < len(row) and _name(row[at]).casefold() == trim(self.cells[at]).casefold()
            for at in (*self.states, *self.actions)
        )


def read_header(lines: Lines, names: ColumnNames, delimiter: str | None) -> Header:
    """Read up to the first line that names a state, an action and, if any does, the episode."""
    # A tab is hard to type in a shell.
    if delimiter in ("tab", "\\t"):
        delimiter = "\t"
    if delimiter is not None and not (isinstance(delimiter, str) and _ALLOWED.fullmatch(delimiter)):
        raise InvalidInputError(
            f"delimiter must be one character, such as ',' or ';', or 'tab', got {delimiter!r}"
        )
    first = ""
    # The nearest miss, so that the error is about the line that was meant as the header.
    best: tuple[tuple[int, bool], int, list[str], str] = ((0, True), 0, [], "")
    for line in islice(filter(trim, lines), MAX_TITLE_LINES):
        first = first or line
        for candidate in delimiter or _DELIMITERS:
            cells = _split(line, candidate)
            rank = (names.count_roles(cells), candidate != " ")
            if rank > best[0]:
                best = (rank, lines.number, cells, candidate)
        if best[0][0] == 3:
            break
    _, number, cells, delimiter = best
    if not cells:
        raise TrajectoryFileError(
            f"found no header from line 1 to line {lines.number}; the text starts {quote(first)}. "
            "It needs the columns x0, x1, ... and u0, u1, ..., or those named in state_columns "
            "and action_columns. If it has them, give the delimiter or the encoding"
        )
    try:
        states, actions, episode = names.locate(cells)
    except TrajectoryFileError as error:
        raise TrajectoryFileError(f"line {number}: {error}") from None
    lines.go_back_to(number)
    return Header(cells, delimiter, states, actions, episode, number)


def _name(cell: str) -> str:
    """numpy.savetxt writes "# " before the first name."""
    return trim(cell).removeprefix("# ").removeprefix("#")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        text = _name(line) if delimiter == " " else line.lstrip("\ufeff")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [_name(cell) for cell in cells[:1]] + cells[1:]
