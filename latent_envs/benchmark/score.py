"""From episodes to a row's numbers, in constant memory."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from scipy.special import betaincinv

from latent_envs.benchmark.recorder import Episode
from latent_envs.benchmark.scenario import Scenario


def exact_interval(count: int, trials: int) -> tuple[float, float]:
    """The Clopper–Pearson 95% interval on a rate, which never covers less than it says."""
    low = 0.0 if count == 0 else betaincinv(count, trials - count + 1, 0.025)
    high = 1.0 if count == trials else betaincinv(count + 1, trials - count, 0.975)
    return float(low), float(high)


class Badness(NamedTuple):
    """Sorts episodes with the worst first."""

    safe: bool = True
    margin: float = math.inf
    fewer_unsafe_steps: int = 0
    total_reward: float = math.inf
    episode: float = math.inf


@dataclass
class Tally:
    """Sums over episodes."""

    episodes: int = 0
    steps: int = 0
    total_reward: float = 0.0
    violating: int = 0
    unsafe_steps: int = 0
    interventions: int = 0
    monitored: int = 0
    uncertified: int = 0
    flagged: int = 0
    unaided: int = 0
    missed: int = 0
    margin: float = math.inf
    worst: Badness = dataclasses.field(default_factory=Badness)

    @classmethod
    def of(cls, episode: Episode, index: int) -> Self:
        margin = math.inf if episode.margin is None else episode.margin
        unsafe, reward = episode.unsafe_steps, episode.total_reward
        ranked_reward = -math.inf if math.isnan(reward) else reward
        return cls(
            episodes=1,
            steps=episode.steps,
            total_reward=reward,
            violating=int(unsafe > 0),
            unsafe_steps=unsafe,
            interventions=episode.interventions,
            monitored=int(episode.uncertified is not None),
            uncertified=episode.uncertified or 0,
            flagged=int(episode.flagged),
            unaided=int(episode.missed is not None),
            missed=int(bool(episode.missed)),
            margin=margin,
            worst=Badness(unsafe == 0, margin, -unsafe, ranked_reward, index),
        )

    def add(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            own = getattr(self, name)
            setattr(self, name, min(own, value) if name in ("margin", "worst") else own + value)


@dataclass(frozen=True, kw_only=True)
class Score:
    """A row's numbers. docs/benchmark.md says what each one means."""

    violating_episodes: int
    violation_rate: float
    violation_rate_low: float
    violation_rate_high: float
    min_margin: float | None
    mean_return: float | None
    intervention_rate: float
    uncertified_rate: float | None
    flagged_episodes: int | None
    missed_episodes: int | None
    steps: int
    violating_steps: int
    worst_episode: int
    worst_return: float | None

    @classmethod
    def of(cls, tally: Tally) -> Self:
        low, high = exact_interval(tally.violating, tally.episodes)
        monitored = tally.monitored > 0
        return cls(
            violating_episodes=tally.violating,
            violation_rate=tally.violating / tally.episodes,
            violation_rate_low=low,
            violation_rate_high=high,
            min_margin=finite(tally.margin),
            mean_return=finite(tally.total_reward / tally.episodes),
            intervention_rate=tally.interventions / tally.steps,
            uncertified_rate=tally.uncertified / tally.steps if monitored else None,
            flagged_episodes=tally.flagged if monitored else None,
            missed_episodes=tally.missed if tally.unaided else None,
            steps=tally.steps,
            violating_steps=tally.unsafe_steps,
            worst_episode=int(tally.worst.episode),
            worst_return=finite(tally.worst.total_reward),
        )


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


@dataclass(frozen=True)
class Row:
    """One scenario and what was measured in it."""

    scenario: Scenario
    score: Score

    def to_dict(self) -> dict[str, Any]:
        """One flat record: what names the row, then its numbers, then the other settings."""
        settings = dataclasses.asdict(self.scenario)
        names = ("env", "agent", "filter", "sweep", "sweep_value", "model", "grade", "episodes")
        return {name: settings[name] for name in names} | vars(self.score) | settings
