"""Finding the state, the action and the episode among a file's column names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from latent_envs.data.text import quote, readings, trim
from latent_envs.errors import TrajectoryFileError

# x0, x_0, x 0 or x[0], with or without a unit in brackets.
_NUMBERED = re.compile(r"([xu])[ _\[]?(\d{1,6})\]? ?(?:\(.*\)|\[.*\])?")


@dataclass(frozen=True)
class ColumnNames:
    """The names that the caller gave; an empty one stands for the default."""

    states: Sequence[str]
    actions: Sequence[str]
    episode: str | None
    time: str | None = None

    def count_roles(self, header: Sequence[str]) -> int:
        """For how many of state, action and episode this row names a column."""
        found = [
            any(matches(header, name) for name in names) if names else _numbered(header, letter)
            for names, letter in ((self.states, "x"), (self.actions, "u"))
        ]
        return sum(map(bool, [*found, matches(header, self.episode or "episode")]))

    def locate(self, header: Sequence[str]) -> tuple[list[int], list[int], int | None]:
        """The positions of the state, the action and the episode, whose default may be absent."""
        episode = None
        if self.episode or matches(header, "episode"):
            episode = find_column(header, self.episode or "episode", "episode_column")
        states = [find_column(header, name, "state_columns") for name in self.states]
        actions = [find_column(header, name, "action_columns") for name in self.actions]
        taken = [*states, *actions, episode]
        for position in (*states, *actions):
            if taken.count(position) > 1:
                raise TrajectoryFileError(f"{describe(header, position)} is asked for twice")
        states = states or _find_numbered(header, "x", "state_columns", taken)
        actions = actions or _find_numbered(header, "u", "action_columns", taken)
        return states, actions, episode


def describe(header: Sequence[str], position: int) -> str:
    """A column as a message names it."""
    named = position < len(header) and trim(header[position])
    return f"column {position + 1}" + (f" ({quote(header[position])})" if named else "")


def list_names(header: Sequence[str]) -> str:
    """The first of a header's names, for a message."""
    return ", ".join(map(quote, header[:12])) + (", ..." if len(header) > 12 else "")


def matches(header: Sequence[str], name: str) -> list[int]:
    """The positions with this name. Letter case counts only where it tells columns apart."""
    wanted = fold(name)
    found = [at for at, cell in enumerate(header) if wanted in map(fold, readings(cell))]
    exact = [at for at in found if trim(name) in map(trim, readings(header[at]))]
    return exact or found


def find_column(header: Sequence[str], name: str, option: str) -> int:
    """The position of the one column with this name."""
    found = matches(header, name)
    if not found:
        undecoded = not name.isascii() and not "".join(header).isascii()
        raise TrajectoryFileError(
            f"no column {name!r} among {list_names(header)}; give the right name in {option}"
            + (", or the file's encoding" if undecoded else "")
        )
    return _only(header, found)


def _only(header: Sequence[str], found: Sequence[int]) -> int:
    if len(found) > 1:
        raise TrajectoryFileError(
            f"{describe(header, found[1])} is a duplicate of {describe(header, found[0])}; "
            "rename or remove one"
        )
    return found[0]


def fold(name: str) -> str:
    """A name without its letter case and spare spaces."""
    return " ".join(trim(name).casefold().split())


def _numbered(header: Sequence[str], letter: str) -> list[tuple[int, int]]:
    """The number and position of each column such as x0."""
    found = (_NUMBERED.fullmatch(fold(cell)) for cell in header)
    return [(int(name[2]), at) for at, name in enumerate(found) if name and name[1] == letter]


def _find_numbered(
    header: Sequence[str], letter: str, option: str, taken: Sequence[int | None]
) -> list[int]:
    positions: dict[int, list[int]] = {}
    for number, position in _numbered(header, letter):
        if position not in taken:
            positions.setdefault(number, []).append(position)
    for number in range(max(positions, default=0) + 1):
        if number not in positions:
            raise TrajectoryFileError(
                f"no column '{letter}{number}' among {list_names(header)}; number the columns "
                f"from {letter}0 with no gaps, or name them in {option}"
            )
    return [_only(header, positions[number]) for number in sorted(positions)]
