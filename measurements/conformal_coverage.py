"""How often a conformal bound covers a new episode, over repeated calibrations of cartpole-3d."""

import numpy as np

import latent_envs

REPEATS, EPISODES, FRESH, HORIZON, CONFIDENCE = 200, 19, 2000, 25, 0.9


def coverage(repeats: int = REPEATS, fresh: int = FRESH) -> tuple[float, float]:
    """The mean share of fresh episodes that a bound covers, and its standard error."""
    model = latent_envs.load_model("cartpole-3d")
    system, shield, rng = model.system, latent_envs.SafetyFilter(model), np.random.default_rng(1)
    assert isinstance(system, latent_envs.systems.Cartpole)
    shares = []
    for seed in range(repeats):
        bound = latent_envs.certify(
            model, "conformal", confidence=CONFIDENCE, episodes=EPISODES, horizon=HORIZON, seed=seed
        ).figures["conformal_gamma"]
        states, worst = system.sample_starts(rng, fresh), np.zeros(fresh)
        for _ in range(HORIZON):
            actions = shield(states, rng.uniform(-3, 3, (fresh, 1))).action.astype(float)
            following = system.step(states, actions)
            worst = np.maximum(worst, model.conjugacy_error(states, actions, following))
            states = following
        shares.append(np.mean(worst <= bound))
    return float(np.mean(shares)), float(np.std(shares, ddof=1) / np.sqrt(repeats))


if __name__ == "__main__":
    mean, error = coverage()
    print(f"stated {CONFIDENCE}; covered {mean:.4f} ± {error:.4f} over {REPEATS} calibrations")
