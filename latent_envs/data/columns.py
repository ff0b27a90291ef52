"""Finding the state, the action and the episode among a file's column names."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from latent_envs.data.text import quote, readings, trim
from latent_envs.errors import InvalidInputError, TrajectoryFileError

# x0, x_0, x 0 or x[0], with or without a unit in brackets.
_NUMBERED = re.compile(r"([xu])[ _\[]?(\d{1,6})\]? ?(?:\(.*\)|\[.*\])?")


@dataclass(frozen=True)
class Columns:
    """Positions in a header, from 0."""

    states: list[int]
    actions: list[int]
    episode: int | None


@dataclass(frozen=True)
class ColumnNames:
    """The names that the caller gave; ``None`` stands for the default."""

    states: tuple[str, ...] | None
    actions: tuple[str, ...] | None
    episode: str | None

    @classmethod
    def from_arguments(cls, states: Any, actions: Any, episode: Any) -> Self:
        """Check the arguments of ``read_trajectories``."""
        if episode is not None and not (isinstance(episode, str) and episode.strip()):
            raise InvalidInputError(f"episode_column must be a column's name, got {episode!r}")
        return cls(
            _as_names(states, "state_columns"), _as_names(actions, "action_columns"), episode
        )

    def count_roles(self, header: Sequence[str]) -> int:
        """For how many of state, action and episode this row names a column."""
        found = [
            any(matches(header, name) for name in names) if names else _numbered(header, letter)
            for names, letter in ((self.states, "x"), (self.actions, "u"))
        ]
        return sum(map(bool, [*found, matches(header, self.episode or "episode")]))

    def locate(self, header: Sequence[str]) -> Columns:
        """Find every column. Only the default episode column may be absent."""
        episode = None
        if self.episode or matches(header, "episode"):
            episode = find_column(header, self.episode or "episode", "episode_column")
        states = [find_column(header, name, "state_columns") for name in self.states or ()]
        actions = [find_column(header, name, "action_columns") for name in self.actions or ()]
        taken = [*states, *actions, episode]
        for position in (*states, *actions):
            if taken.count(position) > 1:
                raise TrajectoryFileError(f"{describe(header, position)} is asked for twice")
        return Columns(
            states or _find_numbered(header, "x", "state_columns", taken),
            actions or _find_numbered(header, "u", "action_columns", taken),
            episode,
        )


def describe(header: Sequence[str], position: int) -> str:
    """A column as a message names it."""
    named = position < len(header) and trim(header[position])
    return f"column {position + 1}" + (f" ({quote(header[position])})" if named else "")


def list_names(header: Sequence[str]) -> str:
    """The first of a header's names, for a message."""
    return ", ".join(map(quote, header[:12])) + (", ..." if len(header) > 12 else "")


def matches(header: Sequence[str], name: str) -> list[int]:
    """The positions with this name. Letter case counts only where it tells columns apart."""
    wanted = _fold(name)
    found = [at for at, cell in enumerate(header) if wanted in map(_fold, readings(cell))]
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


def _fold(name: str) -> str:
    return " ".join(trim(name).casefold().split())


def _numbered(header: Sequence[str], letter: str) -> list[tuple[int, int]]:
    """The number and position of each column such as x0."""
    found = (_NUMBERED.fullmatch(_fold(cell)) for cell in header)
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


def _as_names(value: Any, option: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    listed = value.split(",") if isinstance(value, str) else value
    # A set would put the columns in a different order on each run.
    ordered = isinstance(listed, Iterable) and not isinstance(listed, set | frozenset)
    names = tuple(listed) if ordered else ()
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InvalidInputError(f"{option} must be a list of column names, got {value!r}")
    return tuple(map(str, names))
