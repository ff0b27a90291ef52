"""The rows under a CSV's header, each with a cell for every column."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from latent_envs.data.csv_header import Header
from latent_envs.data.csv_numbers import is_number
from latent_envs.data.text import MAX_LINE_LENGTH, Lines, trim
from latent_envs.errors import TrajectoryFileError

# Cells are held as text only this many at a time, at about 70 bytes each.
BLOCK_CELLS = 20_000


@dataclass
class Block:
    """Consecutive rows, the line on which each starts, and whether the header stood above."""

    after_header: bool
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


@contextmanager
def long_cells() -> Iterator[None]:
    """Let a cell be as long as a line. The csv module has one limit for the whole process."""
    before = csv.field_size_limit(max(MAX_LINE_LENGTH, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def read_blocks(lines: Lines, header: Header) -> Iterator[Block]:
    """Read the rest of the file, leaving out blank rows, comments and repeats of the header."""
    width = len(header.cells)
    probe = header.states[0]
    block = Block(after_header=True)
    for line, row in _read_rows(lines, header):
        # Nearly every row has a digit near the start of its state, and needs no closer look.
        if len(row) != width or not row[probe].lstrip(" -")[:1].isdigit():
            filled = [cell for cell in map(trim, row) if cell]
            if not filled or (len(filled) == 1 and trim(row[0]).startswith(("# ", "```"))):
                continue
            if header.is_repeated_by(row):
                yield from _aligned(block, header)
                block = Block(after_header=True)
                continue
            if block.after_header and not block.rows and _holds_units(header, row):
                continue
            # A short row with no line break may stop in the middle of a number.
            stops_early = len(row) < width and len(row) - 1 in header.states
            if stops_early and not lines.latest.endswith("\n") and trim(header.cells[len(row)]):
                problem = "the file seems cut off; complete or remove this line"
                raise header.error(lines.number, len(row), f"the value is missing, and {problem}")
        if len(block.rows) * width >= BLOCK_CELLS:
            yield from _aligned(block, header)
            block = Block(after_header=False)
        block.rows.append(row)
        block.lines.append(line)
    yield from _aligned(block, header)


def _read_rows(lines: Lines, header: Header) -> Iterator[tuple[int, list[str]]]:
    line = lines.number + 1
    try:
        # Strict mode would refuse a space after a closing quote, so open quotes are found here.
        for row in csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True):
            if lines.number > line:
                _require_closed_quotes(line, header, row)
            elif not lines.latest.endswith("\n") and lines.latest.count('"') % 2:
                raise header.error(line, len(row) - 1, "the file is cut off inside a quote")
            yield line, row
            line = lines.number + 1
    except csv.Error as error:
        raise TrajectoryFileError(
            f"line {line}: {error}. A cell may have up to {csv.field_size_limit():,} characters; "
            "if none is so long, a quote is left open"
        ) from error


def _require_closed_quotes(line: int, header: Header, row: list[str]) -> None:
    """A note may span lines, but one that holds whole rows began with a stray quote."""
    needed = len(header.states)
    for position, cell in enumerate(row):
        for text in cell.split("\n")[1:]:
            if sum(map(is_number, text.split(header.delimiter))) > needed:
                raise header.error(line, position, "a quote opens here and takes in later rows")


def _holds_units(header: Header, row: list[str]) -> bool:
    """A line of units under the header has no number and no episode."""
    if any(map(is_number, row)) or (header.episode or 0) >= len(row):
        return False
    if header.episode is None:
        return True
    label = trim(row[header.episode])
    return label in ("", "-") or label.startswith(("(", "["))


def _aligned(block: Block, header: Header) -> Iterator[Block]:
    """Pad short rows, unless a cell lost or gained may have moved values to other columns."""
    width = len(header.cells)
    lengths = set(map(len, block.rows))
    last_read = max(*header.states, *header.actions, header.episode or 0)
    # A row that stops before a column of numbers may as well have lost an earlier cell.
    suspect = {
        length
        for length in lengths
        if last_read < length < width
        and any(len(row) > length and is_number(row[length]) for row in block.rows)
    }
    # A comma inside a number pushes an empty last cell out, which looks like a trailing comma.
    if header.delimiter == "," and len(lengths) > 1 and last_read < width - 1:
        suspect |= {length for length in lengths if length > width and width in lengths}
    for line, row in zip(block.lines, block.rows, strict=True):
        if len(row) in suspect or any(map(trim, row[width:])):
            problem = f"the row has {len(row)} cells but the header has {width}"
            if header.delimiter == "," and len(row) > width:
                problem += "; a number with a comma in it needs quotes"
            raise header.error(line, min(len(row), width), problem)
        row.extend([""] * (width - len(row)))
    if block.rows:
        yield block
