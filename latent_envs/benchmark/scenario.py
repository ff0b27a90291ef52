"""The settings of one row of the benchmark."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from latent_envs.errors import InvalidInputError


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything that a row's numbers depend on, as JSON data that any worker can rebuild it from.

    ``safe`` is what counts as safe, in the words that ``--safe`` takes. ``sources`` holds a
    hash of each file that the names stand for, so that an edited policy is not resumed.
    ``grade`` is that of the filter's certificate in these conditions.
    """

    env: str
    agent: str = "random"
    filter: str = "none"
    sweep: str | None = None
    sweep_value: float | None = None
    sweep_nominal: float | None = None
    model: str | None = None
    grade: str | None = None
    episodes: int
    seed: int = 0
    max_steps: int | None = None
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    reset_options: Mapping[str, Any] | None = None
    safe: Sequence[str] = ("cost",)
    allow_mismatch: bool = False
    sources: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        swept = "" if self.sweep is None else f", {self.sweep} = {self.sweep_value:g}"
        return f"{self.env}, agent {self.agent}, filter {self.filter}{swept}"


@contextlib.contextmanager
def blaming(place: str) -> Iterator[None]:
    """Say in any error which part of the run it came from."""
    try:
        yield
    except InvalidInputError as error:
        raise type(error)(f"{place}: {error}") from error
    except Exception as error:
        # A fault in a user's own code keeps its traceback.
        error.add_note(f"in {place}")
        raise
