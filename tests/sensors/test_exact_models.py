"""A model for the exact state, at once, keeps no grade where that is not given."""

import dataclasses

import gymnasium
import numpy as np
import pytest

import latent_envs
from latent_envs import wrappers
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.models.grading import restamped
from latent_envs.tasks.origin import Origin
from latent_envs.wrappers import vector

CARTPOLE = "LatentCartpole-v0"
SENSINGS = [{"sensor_error": 1e-9}, {"delay": 1}]


@pytest.mark.parametrize("sensing", SENSINGS)
@pytest.mark.parametrize("env_id", [CARTPOLE, "LatentQuadrotor-v0"])
def test_wrappers_and_certify_refuse_the_shipped_models(env_id, sensing):
    env, named = gymnasium.make(env_id, **sensing), f"it has {next(iter(sensing))}"
    for wrap in (wrappers.LatentCBFFilter, wrappers.CertifiedSetMonitor):
        with pytest.raises(ModelMismatchError, match=named):
            wrap(env)
    for form in ("vector_entry_point", "sync"):
        with pytest.raises(ModelMismatchError, match=named):
            vector.LatentCBFFilter(gymnasium.make_vec(env_id, 2, form, **sensing))
    for method in ("proved", "sampled", "conformal"):
        with pytest.raises(ModelMismatchError, match=named):
            latent_envs.certify(env.unwrapped.default_model, method, env=env)


@pytest.mark.parametrize("sensing", SENSINGS)
def test_nor_does_a_model_that_names_no_environment_cover_it(sensing):
    model = restamped(latent_envs.load_model(), system=None, origin=Origin())
    assert wrappers.LatentCBFFilter(gymnasium.make(CARTPOLE), model).certificate.grade == "proved"
    with pytest.raises(ModelMismatchError, match="exact sensors and no delay"):
        wrappers.LatentCBFFilter(gymnasium.make(CARTPOLE, **sensing), model)


def test_a_model_cannot_be_relabelled():
    model = latent_envs.load_model()
    with pytest.raises(InvalidInputError, match="cannot allow for delay=2"):
        dataclasses.replace(model, system=model.system.with_sensing(delay=2))


@pytest.mark.filterwarnings("ignore::latent_envs.errors.CertificateExitWarning")
def test_with_leave_it_runs_on_what_was_measured():
    env = gymnasium.make(CARTPOLE, sensor_error=0.2)
    env = wrappers.CertifiedSetMonitor(wrappers.LatentCBFFilter(env, allow_mismatch=True))
    envs = vector.LatentCBFFilter(
        gymnasium.make_vec(CARTPOLE, 2, sensor_error=0.2), allow_mismatch=True
    )
    assert env.certificate.grade == envs.certificate.grade == "assumed"
    shield, corrected = latent_envs.SafetyFilter("cartpole-3d"), 0
    (seen, _), (all_seen, _) = env.reset(seed=0), envs.reset(seed=0)
    for _ in range(12):
        expected = shield(seen, [3.0]).action, shield(all_seen, [[3.0]] * 2).action
        (seen, *_, info), (all_seen, *_, infos) = env.step([3.0]), envs.step([[3.0]] * 2)
        assert np.array_equal(info["applied_action"], expected[0])
        assert np.array_equal(infos["applied_action"], expected[1])
        assert info["certificate_value"] == pytest.approx(env.certificate.value(seen))
        corrected += info["intervened"]
    assert corrected


def test_the_planar_wrappers_show_no_true_state():
    env = wrappers.PlanarObservation(gymnasium.make("LatentTwoCar-v0", sensor_error=0.1))
    envs = vector.PlanarObservation(gymnasium.make_vec("LatentTwoCar-v0", 2, sensor_error=0.1))
    for features, info in (env.reset(seed=0), envs.reset(seed=0)):
        assert np.array_equal(features[..., :2], info["measurement"][..., :2])


def test_the_rollout_filter_copies_the_queue_and_says_that_it_sees_the_truth():
    envs = vector.RolloutFilter(gymnasium.make_vec("LatentDubins-v0", 2, delay=4), horizon=40)
    envs.reset(seed=0, options={"state": [-1.6, 0.0, 0.0]})
    infos = [envs.step(np.zeros((2, 1)))[-1] for _ in range(30)]
    assert not infos[-1]["episode_cost"].any()
    assert infos[-1]["episode_interventions"].all()
    with pytest.raises(InvalidInputError, match="no action takes effect"):
        wrappers.RolloutFilter(gymnasium.make("LatentDubins-v0", delay=4), horizon=4)
    with pytest.warns(UserWarning, match="copies the true state"):
        wrappers.RolloutFilter(gymnasium.make("LatentDubins-v0", sensor_error=0.1))


@pytest.mark.parametrize("sensing", SENSINGS)
def test_a_hand_written_model_is_not_proved_there(sensing):
    box = gymnasium.spaces.Box(-1, 1, (1,))
    system = latent_envs.System.from_equations(
        lambda x, u: [x[0] + 0.1 * u[0]],
        dt=0.1,
        time="discrete",
        action_space=box,
        safe={0: (-2.0, 2.0)},
        starts=([0.0], [0.1]),
        **sensing,
    )
    model = latent_envs.LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: z,
        input_matrix=lambda z: [[0.1]],
        action_space=box,
        barriers=[lambda z: 1.0 - z[0], lambda z: 1.0 + z[0]],
        gamma=1e-3,
        example_state=[0.0],
    )
    with pytest.raises(InvalidInputError, match=f"cannot allow for {next(iter(sensing))}"):
        latent_envs.certify(model, "proved", env=system)
