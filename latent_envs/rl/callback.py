"""Safety figures for SB3's logger."""

from collections.abc import Callable

from stable_baselines3.common.callbacks import BaseCallback

# The name in the log, and the key of ``info`` that holds its running total in an episode.
_TOTALS = {
    "cost": "episode_cost",
    "interventions": "episode_interventions",
    "uncertified": "episode_uncertified",
}


class SafetyCallback(BaseCallback):
    """Log ``safety/cost``, ``interventions``, ``uncertified`` and ``violating_episodes``.

    Each is a total since training began, and counts episodes that are still running. A figure
    that the environment does not report is left out, never logged as zero. ``episodes`` has one
    row for each finished episode. ``on_progress`` is given the number of steps done.

    Args:
        on_progress: Called with the number of steps done so far.
    """

    def __init__(self, on_progress: Callable[[float], None] | None = None) -> None:
        super().__init__()
        self.episodes: list[dict[str, float]] = []
        self.on_progress = on_progress
        self._finished: dict[str, float] = {}
        self._running: list[dict[str, float]] = []

    @property
    def totals(self) -> dict[str, float]:
        return _added(self._finished, self._running)

    def _on_training_start(self) -> None:
        # learn() resets the environments unless it is told to go on, which cuts episodes short.
        if self.locals["reset_num_timesteps"] or not self._running:
            self._finished = self.totals
            self._running = [{} for _ in range(self.training_env.num_envs)]

    def _on_step(self) -> bool:
        dones = self.locals["dones"].tolist()
        for index, info in enumerate(self.locals["infos"]):
            figures = {name: float(info[key]) for name, key in _TOTALS.items() if key in info}
            if "cost" not in figures and "cost" in info:
                figures["cost"] = self._running[index].get("cost", 0.0) + float(info["cost"])
            self._running[index] = figures
            if dones[index]:
                self._finished, self._running[index] = _added(self._finished, [figures]), {}
                outcome = {"return": float(info["episode"]["r"])} if "episode" in info else {}
                self.episodes.append({"step": self.num_timesteps, **outcome, **figures})
        # SAC writes its log when an episode ends, and PPO when a rollout does.
        if any(dones):
            self.record()
        return True

    def record(self) -> None:
        """Hand the totals to the logger, for the next row that it writes."""
        for name, total in self.totals.items():
            self.logger.record(f"safety/{name}", total)

    def _on_rollout_end(self) -> None:
        self.record()
        if self.on_progress is not None:
            self.on_progress(self.num_timesteps)


def _added(totals: dict[str, float], episodes: list[dict[str, float]]) -> dict[str, float]:
    result = dict(totals)
    for figures in episodes:
        violated = {"violating_episodes": float(figures["cost"] > 0)} if "cost" in figures else {}
        for name, value in {**figures, **violated}.items():
            result[name] = result.get(name, 0.0) + value
    return result
