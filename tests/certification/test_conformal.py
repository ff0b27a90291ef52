import gymnasium
import numpy as np
import pytest
from conformal_coverage import coverage

import latent_envs
from latent_envs.errors import InvalidInputError, ModelMismatchError, NoGuaranteeError

MODEL = latent_envs.load_model("cartpole-3d")


@pytest.mark.slow
def test_coverage_matches_the_stated_level():
    mean, error = coverage(repeats=60, fresh=200)
    assert error < 0.015
    assert mean == pytest.approx(0.9, abs=3 * error)


def test_the_bound_records_what_it_is_about_and_stands_beside_a_proof():
    verdict = latent_envs.certify(MODEL, "conformal", policy="attack", episodes=20, horizon=30)
    bound = verdict.certificate.conformal
    assert verdict.certificate.grade == "conformal"
    assert (bound.episodes, bound.horizon, bound.confidence) == (20, 30, 0.95)
    assert "behind the barrier filter" in bound.policy
    assert "LatentCartpole-v0" in bound.starts
    assert 0 < bound.gamma < MODEL.certificate.gamma
    kept = verdict.apply_to(MODEL).certificate
    assert (kept.grade, kept.conformal) == ("proved", bound)


def test_too_few_episodes_says_how_many_are_needed():
    with pytest.raises(InvalidInputError, match="at least 999 episodes"):
        latent_envs.certify(MODEL, "conformal", confidence=0.999, episodes=100)


def test_a_push_beyond_the_bound_earns_no_grade():
    env = gymnasium.make("LatentCartpole-v0", disturbance=lambda state, rng: 2.0)
    verdict = latent_envs.certify(MODEL, "conformal", env=env, episodes=20, horizon=10)
    assert (verdict.outcome, verdict.certificate.grade) == ("refuted", "assumed")


def test_starts_outside_the_set_earn_no_grade():
    options = {"state": [0.0, 0.0, 0.49, 1.0]}
    verdict = latent_envs.certify(MODEL, "conformal", reset_options=options, episodes=20, horizon=5)
    assert (verdict.outcome, verdict.certificate.grade) == ("unknown", "assumed")


def test_another_environment_is_refused():
    with pytest.raises(ModelMismatchError):
        latent_envs.certify(MODEL, "conformal", env=gymnasium.make("LatentCartpole-v0", dt=0.01))


class Drifting(gymnasium.Env):
    """x⁺ = x + 0.1·u + drift, safe while x ≤ 1."""

    action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,))
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, drift):
        self.drift = drift

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(0.0, 0.5, 1)
        return self.x.copy(), {}

    def step(self, action):
        self.x = self.x + 0.1 * action.astype(float) + self.drift
        return self.x.copy(), 0.0, False, False, {"cost": float(self.x[0] > 1 + 1e-9)}


def integrator(limit=1.0):
    return latent_envs.LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: z,
        input_matrix=lambda z: [[0.1]],
        barriers=[lambda z: limit - z[0]],
        action_space=Drifting.action_space,
        alpha=0.5,
    )


def test_measuring_raises_gamma_and_the_grade():
    measured = latent_envs.measure_conjugacy(integrator(), Drifting(0.05), samples=500)
    assert measured.certificate.grade == "sampled"
    assert measured.certificate.gamma == pytest.approx(1.2 * 0.05)
    verdict = latent_envs.certify(measured, "conformal", env=Drifting(0.05), episodes=20, horizon=8)
    assert verdict.certificate.grade == "conformal"
    assert verdict.certificate.conformal.gamma == pytest.approx(0.05)


@pytest.mark.parametrize(("drift", "limit"), [(0.15, 1.0), (0.05, 2.0)])
@pytest.mark.slow
def test_no_grade_for_a_drift_too_strong_or_a_barrier_too_wide(drift, limit):
    with pytest.raises((NoGuaranteeError, InvalidInputError), match=r"unsafe|certified set"):
        latent_envs.measure_conjugacy(integrator(limit), Drifting(drift), samples=1000)


@pytest.mark.slow
def test_no_grade_for_a_filter_that_finds_no_action():
    model = latent_envs.LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: z,
        input_matrix=lambda z: [[0.1]],
        barriers=[lambda z: 1.0 - z[0], lambda z: 1.0 + z[0]],
        action_space=Drifting.action_space,
        gamma=0.24,
    )
    for method, options in (("sampled", {"samples": 100}), ("conformal", {"horizon": 2})):
        verdict = latent_envs.certify(model, method, env=Drifting(0.0), episodes=19, **options)
        assert verdict.outcome == "refuted"


def test_a_horizon_is_kept_where_the_environment_has_no_limit():
    options = {"episodes": 1, "confidence": 0.5, "horizon": 501, "policy": lambda x: [0.0]}
    verdict = latent_envs.certify(integrator(), "conformal", env=Drifting(0.0), **options)
    assert verdict.certificate.conformal.horizon == 501


def test_sampled_steps_cannot_be_proved():
    with pytest.raises(InvalidInputError, match="needs the equations"):
        latent_envs.certify(integrator(), "proved")
