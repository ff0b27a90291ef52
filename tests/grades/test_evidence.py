"""A grade says no more than its evidence, and does not outlive what it was earned on."""

import copy
import dataclasses
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from corridors import Corridor
from function_models import integrator, wall
from gymnasium.vector import SyncVectorEnv

import latent_envs
from latent_envs import SafetyFilter, certify, errors
from latent_envs.agents import AdversarialAgent, SafePolicy
from latent_envs.models import TwoCarModel
from latent_envs.systems import TwoCar
from latent_envs.tasks.safety import Safety, implies
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, LatentObservation, vector

POLE, CARS = "LatentCartpole-v0", "LatentTwoCar-v0"


def test_a_grade_from_a_looser_safe_set_is_saved_with_that_set(tmp_path):
    model = latent_envs.train("Corridor-v0", safe="0:-0.8:0.8", env_steps=2000)
    strict = dataclasses.replace(model.origin, safety=Safety.parse("0:-0.3:0.3").to_stored())
    failing = dataclasses.replace(model, origin=strict).with_certificates(
        model.certificate.revised()
    )
    assert not certify(failing, samples=200).holds
    verdict = certify(failing, safe="0:-0.9:0.9", samples=200)
    verdict.apply_to(failing).save(tmp_path / "model")
    saved = latent_envs.load_model(tmp_path / "model")
    assert (saved.certificate.grade, saved.origin.safety["bounds"]) == (
        "sampled",
        ((0, -0.9, 0.9),),
    )
    with pytest.raises(errors.ModelMismatchError, match="hash"):
        failing.with_certificates(verdict.certificate)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (["0:-1:", "0::1"], "0:-2:1", True),
        ("0:-1:1", "1:-1:1", False),
        (["cost", "0:0:1"], "cost", True),
        ("cost", ["cost", "not-terminated"], False),
        (lambda x: x[0] < 1, lambda x: x[0] < 1, True),
        (lambda x: x[0] < 2, lambda x: x[0] < 1, False),
        (lambda x: x[0] > 1, lambda x: x[0] < 1, False),
    ],
)
def test_one_safe_set_implies_another_only_where_that_is_sure(first, second, expected):
    assert implies(*(Safety.parse(item).to_stored() for item in (first, second))) is expected


def test_episodes_vouch_only_for_the_disturbance_that_acted_in_them():
    options = {"episodes": 19, "horizon": 3}
    assert certify("cartpole-3d", "conformal", **options).certificate.disturbance_bound == 0.0
    pushed = gymnasium.make(POLE, disturbance="random", disturbance_bound=0.03)
    verdict = certify("cartpole-3d", "conformal", env=pushed, **options)
    assert verdict.certificate.disturbance_bound == 0.03


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_of_a_model_cannot_be_edited(clone):
    linear, neural = (clone(latent_envs.load_model(f"cartpole-{size}d")) for size in (3, 2))
    barrier = linear.certificate.function
    for array in (
        linear.encoder,
        barrier.margins,
        neural.encoder.weights[0],
        linear.system.parameters,
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0.0
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    linear.certificate.details["forged"] = True
    with pytest.raises(errors.ModelMismatchError, match="edited"):
        SafetyFilter(linear)


@pytest.mark.parametrize(
    "constants",
    [{"body_radius": 1e-9}, {"max_input": 1e20}, {"safe_distance": 1e15}, {"dt": 1e-20}],
)
def test_constants_that_rounding_would_defeat_are_refused(constants):
    with pytest.raises(errors.NoGuaranteeError, match="no guarantee exists"):
        TwoCarModel.derive(TwoCar(**constants))


@pytest.mark.parametrize("radius", [2e-7, 1e-5, 1e3])
def test_a_body_radius_that_is_accepted_is_safe(radius):
    env = LatentCBFFilter(gymnasium.make(CARS, body_radius=radius))
    observation, agent = env.reset(seed=0)[0], AdversarialAgent(env, "pressing")
    for _ in range(200):
        observation, *_, info = env.step(agent(observation))
        assert (info["cost"], info["filter_status"] != "infeasible") == (0.0, True)


class Unlucky(Corridor):
    """Episode k of each hundred has a model error of k/10⁴. The first seven are also unsafe."""

    episodes = -1

    def reset(self, **arguments):
        self.episodes += 1
        return super().reset(**arguments)

    def step(self, action):
        self.x = self.x + self.episodes % 100 * 1e-4
        *others, _ = super().step(action)
        return *others, {"cost": float(self.episodes % 100 < 7)}


def test_one_conformal_bound_covers_safety_and_the_error_together():
    options = {"episodes": 100, "horizon": 1, "confidence": 0.9, "safe": "cost"}
    verdict = certify(integrator(wall, gamma=0.02), "conformal", env=Unlucky(), **options)
    # Of 100, the 91st counts. Without the seven smallest, that is the error of episode 97.
    assert verdict.holds
    assert verdict.certificate.conformal.gamma == pytest.approx(97e-4)


def test_a_conformal_check_counts_as_certified_what_the_monitor_does():
    pushes = []

    def gaussian(state, rng):
        pushes.append(rng.normal(0.0, 0.02))
        return pushes[-1]

    env = gymnasium.make(POLE, disturbance=gaussian)
    verdict = certify("cartpole-3d", "conformal", env=env, episodes=19, horizon=40)
    beyond = (np.abs(pushes).reshape(19, 40) > 0.05).any(axis=1).sum()
    assert verdict.figures["episodes_not_wholly_certified"] == beyond > 0
    assert not verdict.holds


class Remembering:
    def __init__(self):
        self.seen = []

    def reset(self):
        self.seen.append("reset")

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.seen.append((state, bool(episode_start[0])))
        return np.zeros(1), (state or 0) + 1


@pytest.mark.parametrize("shield", [lambda policy: policy, lambda p: SafePolicy(p, "cartpole-3d")])
def test_a_policy_with_memory_starts_afresh_in_each_conformal_episode(shield):
    policy = Remembering()
    options = {"episodes": 2, "horizon": 3, "confidence": 0.5}
    certify("cartpole-3d", "conformal", policy=shield(policy), **options)
    assert policy.seen == ["reset", (None, True), (1, False), (2, False)] * 2


@pytest.mark.parametrize("batched", [False, True])
def test_every_attribute_of_a_wrapper_is_applied_or_refused(batched):
    forms = vector if batched else latent_envs.wrappers
    shield = forms.LatentCBFFilter(gymnasium.make_vec(CARS, 1) if batched else gymnasium.make(CARS))
    monitor = forms.CertifiedSetMonitor(shield)
    options = "model state_from allow_mismatch certificate kind role filter solver hold"
    for owner in (shield, monitor, forms.LatentObservation(monitor), shield.filter):
        for name in [*options.split(), "on_infeasible", "reads_cost", "extra"]:
            if hasattr(owner, name):
                with pytest.raises(errors.InvalidInputError, match=f"{name} of a .* is fixed"):
                    setattr(owner, name, getattr(owner, name))
    with pytest.raises(errors.InvalidInputError, match="penalty"):
        shield.penalty = -1.0
    shield.penalty, monitor.on_exit = 100.0, "terminate"
    monitor.reset(options={"state": [1.0, 0, 0, 0, 0, 0]})
    _, reward, terminated, _, _ = monitor.step(np.zeros(monitor.action_space.shape))
    assert (reward < -99, terminated) == (True, True)


def test_set_wrapper_attr_cannot_swap_the_model():
    env = LatentObservation(LatentCBFFilter(gymnasium.make(CARS)))
    with pytest.raises(errors.InvalidInputError, match="fixed"):
        env.set_wrapper_attr("model", TwoCarModel.derive(TwoCar(safe_distance=9.0)))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("asks", [False, True])
def test_a_state_that_is_set_after_reset_is_read_or_warned_of(batched, asks):
    core, model = Corridor(), integrator(wall, alpha=1.0)
    if batched:
        source = (lambda envs: np.array(envs.get_attr("x"))) if asks else None
        env = vector.LatentCBFFilter(SyncVectorEnv([lambda: core]), model, state_from=source)
    else:
        env = LatentCBFFilter(core, model, state_from=(lambda env: env.x) if asks else None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            env.reset(seed=0)
            core.x = np.array([0.95])
            cost = env.step(np.ones(env.action_space.shape))[4]["cost"]
    assert cost == (not asks)
    assert [item.category for item in caught] == [errors.CertificateExitWarning] * (not asks)


def test_a_monitor_that_warns_is_the_only_one_to_do_so():
    env = CertifiedSetMonitor(LatentCBFFilter(Corridor(), integrator(wall)), on_exit="warn")
    env.reset(seed=0)
    env.unwrapped.x = np.array([0.99])
    with pytest.warns(errors.CertificateExitWarning) as caught:
        env.step([1.0])
    assert len(caught) == 1


@pytest.mark.slow
def test_an_agent_under_vec_normalize_is_not_shielded_in_silence(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    envs = VecNormalize(DummyVecEnv([lambda: gymnasium.make(POLE)]))
    agent = PPO("MlpPolicy", envs, n_steps=4, batch_size=4, n_epochs=1).learn(4)
    with pytest.raises(errors.InvalidInputError, match="VecNormalize"):
        SafePolicy(agent, "cartpole-3d")
    agent.save(tmp_path / "agent")
    with pytest.warns(UserWarning, match="VecNormalize"):
        SafePolicy(PPO.load(tmp_path / "agent"), "cartpole-3d")


def test_the_grade_conformal_never_stands_without_its_bound():
    few = {"episodes": 4, "confidence": 0.5, "horizon": 5}
    model = latent_envs.measure_conjugacy(integrator(wall, gamma=1e-6), Corridor(9.0), samples=100)
    model = certify(model, "conformal", env=Corridor(9.0), **few).apply_to(model)
    looser = certify(model, "sampled", env=Corridor(9.0), safe="0:-99:99", samples=100)
    kept = looser.apply_to(model).certificate
    assert (kept.grade, kept.conformal) == ("conformal", model.certificate.conformal)

    pole = latent_envs.load_model("cartpole-3d")
    pole = pole.with_certificates(pole.certificate.revised())
    pole = certify(pole, "conformal", **few).apply_to(pole)
    assert LatentCBFFilter(gymnasium.make(POLE), pole).certificate.grade == "conformal"
    pushed = gymnasium.make(POLE, disturbance=lambda state, rng: [0.01])
    assert LatentCBFFilter(pushed, pole).certificate.grade == "assumed"


def test_a_safe_policy_shows_no_status_of_an_earlier_action():
    policy = SafePolicy(lambda state: [0.0], integrator(wall))
    policy([0.0])
    assert policy.last_result.status == "passed"
    with pytest.raises(errors.InvalidInputError):
        policy([np.nan])
    assert policy.last_result is None
