"""Where a CSV's runs start: from its episode column, and from its time columns."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import groupby

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.data.clock import find_clocks, find_gaps
from latent_envs.data.columns import fold
from latent_envs.data.csv_header import Header
from latent_envs.data.csv_numbers import MISSING, read_number
from latent_envs.data.csv_rows import Block
from latent_envs.data.steps import END_FLAGS
from latent_envs.data.text import quote, trim
from latent_envs.errors import TrajectoryFileError

# Spreadsheets and pandas turn episode 7 into 7.0 or 7,00.
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0{1,2})?")
_LABEL_NAME = re.compile(
    r"(?:id|seed|ep|eps|(?:episode|run|trial|traj|trajectory|rollout|env|experiment)s?)"
    r"[ _.-]?(?:id|idx|index|no|nr|num|number|name|#)?\.?"
)
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d.,:]) ?([ap]m)?", re.IGNORECASE
)
_DAY = 24 * 3600


class Runs:
    """Follows the columns that tell runs apart, from block to block."""

    def __init__(self, header: Header, time_column: str | None) -> None:
        self._header = header
        self._named_clock = time_column is not None
        self._starts: list[Bools] = []
        self._first_lines: dict[str, int] = {}
        read = {*header.states, *header.actions}
        episode = () if header.episode is None else (header.episode,)
        clocks = find_clocks(header.cells, time_column, {*read, *episode})
        self._times: dict[int, list[Floats]] = {at: [] for at in clocks}
        self._dates: dict[int, tuple[str, float]] = {}
        # With no episode column, these would show that the file holds more than one run.
        others = {} if episode else dict(enumerate(map(fold, header.cells)))
        self._flags = [at for at in others if at not in read and others[at] in END_FLAGS]
        self._labels = [at for at in others if at not in read and _LABEL_NAME.fullmatch(others[at])]
        self._run: dict[int, str] = {}
        self._end: TrajectoryFileError | None = None

    def add(self, block: Block, decimal: str) -> None:
        """Take in the next rows."""
        starts = np.zeros(len(block.rows), dtype=bool)
        starts[0] = block.after_header
        if self._header.episode is None:
            self._require_one_run(block)
        else:
            self._mark_episodes(block, self._header.episode, starts)
        self._starts.append(starts)
        for at, times in self._times.items():
            times.append(np.array([self._seconds(row[at], at, decimal) for row in block.rows]))

    def finish(self, lines: Array) -> Bools:
        """Mark each row that starts a run, given the line of each."""
        starts = np.concatenate(self._starts)
        unlabelled = self._header.episode is None
        gaps, moves, still = np.zeros_like(starts), starts.copy(), {}
        for at, parts in self._times.items():
            times = np.concatenate(parts)
            known = np.isfinite(times)
            error = partial(self._error, lines, at)
            if self._named_clock and not known.all():
                raise error(int(known.argmin()), "the time is missing, or is no number or date")
            gaps |= find_gaps(times, starts, error, strict=unlabelled or self._named_clock)
            waits = np.diff(times, prepend=np.nan)
            moves |= np.abs(waits) > 0
            still[at] = waits == 0
        for at, rows in still.items():
            if unlabelled and (rows & ~moves).any():
                raise self._error(
                    lines,
                    at,
                    int((rows & ~moves).argmax()),
                    "the time repeats, as where runs are mixed or a row is logged twice; "
                    "add an episode column, and put each run's rows together",
                )
        return starts | gaps

    def _error(self, lines: Array, position: int, row: int, problem: str) -> TrajectoryFileError:
        return self._header.error(lines[row], position, problem)

    def _mark_episodes(self, block: Block, position: int, starts: Bools) -> None:
        # A second log may begin with the label that the first one ended on.
        current = None if block.after_header else next(reversed(self._first_lines))
        for cell, rows in groupby(range(len(starts)), lambda at: block.rows[at][position]):
            index = next(rows)
            line, label = block.lines[index], _label(cell)
            if label in MISSING:
                raise self._header.error(line, position, "the episode is missing")
            if label != current and label in self._first_lines:
                raise self._header.error(
                    line,
                    position,
                    f"episode {quote(cell)} began on line {self._first_lines[label]}, ended, and "
                    "comes back here. If it is one run, put its rows together; if two, rename one",
                )
            starts[index], current = label != current, label
            self._first_lines.setdefault(label, line)

    def _require_one_run(self, block: Block) -> None:
        if block.after_header:
            self._run, self._end = {}, None
        for line, row in zip(block.lines, block.rows, strict=True):
            if fold(row[0]).rstrip(":") in ("total", "totals", "sum", "mean", "average"):
                raise self._header.error(
                    line, 0, f"{quote(row[0])} is no time step; remove the row"
                )
            # The state that an episode ended in may follow, with no action.
            if self._end and _label(row[self._header.actions[0]]) not in MISSING:
                raise self._end
            for at in self._flags:
                if _label(row[at]) in ("1", "true", "yes"):
                    problem = "an episode ends here and more steps follow; add an episode column"
                    self._end = self._header.error(line, at, problem)
            for at in self._labels:
                if self._run.setdefault(at, _label(row[at])) != _label(row[at]):
                    raise TrajectoryFileError(
                        f"line {self._header.line}: no column 'episode', but "
                        f"{quote(self._header.cells[at])} changes on line {line}. If it tells runs "
                        "apart, name it in episode_column; if the file is one run, rename it"
                    )

    def _seconds(self, cell: str, position: int, decimal: str) -> float:
        """A number, an ISO date or a time of day; NaN for anything else."""
        if not math.isnan(number := read_number(cell, decimal)):
            return number
        with suppress(ValueError):
            moment = datetime.fromisoformat(trim(cell))
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not (found := _TIME_OF_DAY.search(cell)):
            return math.nan
        hours, minutes, seconds, half = found.groups("")
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        time = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
        # A date such as 1/2/26 is ambiguous, so any new one counts as the next day.
        date = trim(cell.replace(found[0], ""))
        last_date, last_time = self._dates.get(position, (date, time))
        time += last_time // _DAY * _DAY
        if date != last_date or (not date and time < last_time - _DAY / 2):
            time += _DAY
        self._dates[position] = date, time
        return time


def _label(cell: str) -> str:
    label = trim(cell).casefold()
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(label)) else label
