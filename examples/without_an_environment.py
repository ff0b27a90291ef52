"""Filter actions in your own control loop."""

from latent_envs import SafetyFilter

shield = SafetyFilter("two-car")
state = [5.0, 0.0, 0.0, 0.0, 0.0, 0.0]  # Car 2 is 5 m behind car 1, and drives at it.

for name, wheels in {"flee": [0.0, 1.0, -1.0], "ram": [0.0, -5.0, 5.0]}.items():
    result = shield(state, wheels)
    print(f"{name}: {result.status}, send {result.action.round(3)}")
