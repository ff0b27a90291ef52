"""A CSV with one row a time step."""

import re
from pathlib import Path

import numpy as np

from latent_envs.arrays import Bools
from latent_envs.data.columns import ColumnNames
from latent_envs.data.csv_header import Header, read_header
from latent_envs.data.csv_numbers import MISSING, NumberReader
from latent_envs.data.csv_rows import Block, read_blocks
from latent_envs.data.limits import require_within_limit
from latent_envs.data.steps import continues, pair_steps
from latent_envs.data.text import Lines, open_text, quote, trim
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError

# Spreadsheets and pandas turn episode 7 into 7.0 or 7,00.
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0{1,2})?")


def read_csv(
    file: Path,
    names: ColumnNames,
    *,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
) -> Trajectories:
    """Read the file a block of rows at a time."""
    tables, starts, line_numbers = [], [], []
    size = 0
    with open_text(file, encoding) as stream:
        lines = Lines(stream)
        header = read_header(lines, names, delimiter)
        numbers, episodes = NumberReader(header, decimal), _Episodes(header)
        for block in read_blocks(lines, header):
            tables.append(numbers.read(block.rows, block.lines))
            starts.append(episodes.find_starts(block))
            line_numbers.append(np.array(block.lines))
            size += tables[-1].nbytes
            require_within_limit(size, f"the numbers up to line {lines.number} take")
    if not tables:
        raise TrajectoryFileError("there are no rows under the header")
    if mark := numbers.finish():
        tables.clear()
        return read_csv(file, names, encoding=encoding, delimiter=delimiter, decimal=mark)
    table, first = np.concatenate(tables), np.concatenate(starts)
    tables.clear()

    state_size = len(header.states)
    missing = np.isnan(table)
    missing[~continues(first), state_size:] = False
    if missing.any():
        row, column = divmod(int(missing.argmax()), table.shape[1])
        raise header.error(
            np.concatenate(line_numbers)[row],
            [*header.states, *header.actions][column],
            "the value is missing (empty or NaN)"
            + ("; only an episode's last row may lack its action" if column >= state_size else ""),
        )
    return pair_steps(table[:, :state_size], table[:, state_size:], first)


class _Episodes:
    """Follows the episode column from block to block."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._first_lines: dict[str, int] = {}
        self._cell: str | None = None
        self._label: str | None = None

    def find_starts(self, block: Block) -> Bools:
        """Mark each row that starts an episode."""
        if block.after_header:
            # A second log may begin with the label that the first one ended on.
            self._cell = self._label = None
        starts = np.zeros(len(block.rows), dtype=bool)
        position = self._header.episode
        for index, row in enumerate(block.rows):
            if row[position] != self._cell:
                starts[index] = self._is_new(row[position], block.lines[index])
        return starts

    def _is_new(self, cell: str, line: int) -> bool:
        label = trim(cell).casefold()
        if label in MISSING:
            raise self._header.error(line, self._header.episode, "the episode is missing")
        if whole := _WHOLE_NUMBER.fullmatch(label):
            label = whole[1]
        previous, self._cell, self._label = self._label, cell, label
        if label == previous:
            return False
        if label in self._first_lines:
            raise self._header.error(
                line,
                self._header.episode,
                f"episode {quote(cell)} began on line {self._first_lines[label]}, ended, and "
                "comes back here. If it is one run, put its rows together; if two, rename one",
            )
        self._first_lines[label] = line
        return True
