"""What a rollout filter claims."""

from dataclasses import dataclass, field
from typing import Any

from latent_envs.models.certificate import as_json_data
from latent_envs.tasks.safety import Safety

ROLLOUT, SIMULATED = "rollout", "simulated"


@dataclass(frozen=True, kw_only=True)
class PlanCertificate:
    """Each covered action starts a plan that met ``safety`` in a copy for ``horizon`` steps.

    Where the copy drew random numbers, the plan did so in each of ``draws`` trials. The claim is
    about one step at a time, and not about a set of states, so no model file holds one.
    """

    kind: str = field(default=ROLLOUT, init=False)
    grade: str
    safety: Safety
    horizon: int
    draws: int
    assumptions: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON data, with infinity as ``None``."""
        return dict(
            as_json_data({"kind": self.kind, **vars(self), "safety": self.safety.to_stored()})
        )
