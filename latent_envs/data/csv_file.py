"""A CSV with one row a time step."""

from pathlib import Path

import numpy as np

from latent_envs.data.columns import ColumnNames
from latent_envs.data.csv_header import read_header
from latent_envs.data.csv_numbers import NumberReader
from latent_envs.data.csv_rows import long_cells, read_blocks
from latent_envs.data.csv_runs import Runs
from latent_envs.data.limits import require_within_limit
from latent_envs.data.steps import continues, pair_steps
from latent_envs.data.text import Lines, open_text
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError


def read_csv(
    file: Path, names: ColumnNames, encoding: str | None, delimiter: str | None, decimal: str | None
) -> Trajectories:
    """Read the file a block of rows at a time."""
    parts, size = [], 0
    with open_text(file, encoding) as stream, long_cells():
        lines = Lines(stream)
        header = read_header(lines, names, delimiter)
        numbers, runs = NumberReader(header, decimal), Runs(header, names.time)
        for block in read_blocks(lines, header):
            table = numbers.read(block.rows, block.lines)
            runs.add(block, numbers.mark or ".")
            parts.append((table, np.array(block.lines)))
            size += table.nbytes
            require_within_limit(size, f"the numbers up to line {lines.number} take")
    if not parts:
        raise TrajectoryFileError("there are no rows under the header")
    table, line_numbers = map(np.concatenate, zip(*parts, strict=True))
    parts.clear()
    if mark := numbers.finish():
        del table
        return read_csv(file, names, encoding, delimiter, mark)

    starts = runs.finish(line_numbers)
    state_size, used = len(header.states), continues(starts)
    missing = np.isnan(table)
    missing[~used, state_size:] = False
    if missing.any():
        row, column = divmod(int(missing.argmax()), table.shape[1])
        hint = "; only an episode's last row may lack its action" if column >= state_size else ""
        problem = f"the value is missing (empty or NaN){hint}"
        raise header.error(line_numbers[row], [*header.states, *header.actions][column], problem)
    return pair_steps(table[:, :state_size], table[used, state_size:], starts)
