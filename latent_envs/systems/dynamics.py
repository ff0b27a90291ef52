"""What can be done with a true system. Each way of training or checking asks for what it needs."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from latent_envs.errors import InvalidInputError
from latent_envs.systems.base import RegulatedSystem, System

Runner = TypeVar("Runner")


@dataclass(frozen=True)
class Dynamics(Generic[Runner]):
    """``system`` holds the constants, if they are known. ``runner`` runs episodes, if it can."""

    system: System | None
    runner: Runner | None = None

    @property
    def equations(self) -> RegulatedSystem | None:
        """What steps from any state, and bounds a step over a box of states."""
        return None if self.system is None else self.system.equations

    def require_equations(self, purpose: str) -> RegulatedSystem:
        if self.equations is None:
            raise InvalidInputError(
                f"{purpose} needs the equations of the true system: a RegulatedSystem with its own "
                "safe set and starts, and no log"
            )
        return self.equations

    def require_runner(self, purpose: str) -> Runner:
        if self.runner is None:
            raise InvalidInputError(f"{purpose} needs an environment: give one with --env or env=")
        return self.runner
