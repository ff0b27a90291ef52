"""Everything that keeps a window keeps the same one, which is the one that training kept."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from slides import FORMS, Slide, random_model, random_sight

import latent_envs
from latent_envs import SafetyFilter, wrappers
from latent_envs.agents import SafePolicy
from latent_envs.errors import InvalidInputError
from latent_envs.families.recovery.learning.experience import Runner, World
from latent_envs.spaces import row_of
from latent_envs.tasks.safety import Safety

PUSHES = np.random.default_rng(0).uniform(-1, 1, (12, 1)).astype(np.float32)
EVERY_FORM = pytest.mark.parametrize("form", ["vector", *FORMS])


def model_for(form):
    return random_model(None if form == "vector" else random_sight(Slide(form).observation_space))


def run(form, seed, steps=6):
    """Copies of the observations of a bare episode."""
    env = Slide(form)
    first = copy.deepcopy(env.reset(seed=seed)[0])
    return [first, *(copy.deepcopy(env.step(push)[0]) for push in PUSHES[:steps])]


def values(model, seen):
    windows = ((now, (seen[:age], PUSHES[:age])) for age, now in enumerate(seen))
    return [model.certificate.value(now, window=window) for now, window in windows]


def test_a_window_holds_the_newest_measurement_its_changes_and_the_actions():
    model, window = random_model(), ([[9.0], [1.0], [3.0]], [[0.1], [0.2], [7.0]])
    assert model.full_state([7.0], window=window).tolist() == [7.0, 4.0, 2.0, 0.2, 1.0]
    assert model.full_state([7.0], window=([], [])).tolist() == [7.0, 0.0, 0.0, 0.0, 0.0]
    ending_now = ([*window[0], [7.0]], window[1])
    assert model.full_state([7.0], window=ending_now).tolist() == [7.0, 4.0, 2.0, 0.2, 1.0]
    batch = model.full_state([[7.0], [5.0]], window=([window[0], []], [window[1], []]))
    assert batch.tolist() == [[7.0, 4.0, 2.0, 0.2, 1.0], [5.0, 0.0, 0.0, 0.0, 0.0]]


@EVERY_FORM
def test_the_wrappers_keep_copies_and_leave_the_observation_alone(form):
    model, push = model_for(form), np.zeros(1, np.float32)
    env = wrappers.CertifiedSetMonitor(wrappers.LatentCBFFilter(Slide(form), model))
    assert env.observation_space == Slide(form).observation_space
    for seed in (0, 1):
        found, seen = [env.reset(seed=seed)[1]["certificate_value"]], run(form, seed)
        for push[:] in PUSHES[:6]:
            observation, *_, info = env.step(push)
            found.append(info["certificate_value"])
        np.testing.assert_equal(observation, seen[-1])
        assert found == pytest.approx(values(model, seen), abs=1e-6)
        assert len(set(found)) == len(found)


@EVERY_FORM
def test_training_pads_as_filtering_does(form):
    model, rng = model_for(form), np.random.default_rng(0)
    runner = Runner(
        World(Slide(form), Safety(cost=True), (), None, model.layout, model.memory), rng
    )
    runner.reset()
    seen, found = [copy.deepcopy(runner.observation)], [model.certificate.value(runner.state)]
    for push in PUSHES[:4]:
        runner.step(push.astype(float))
        seen.append(copy.deepcopy(runner.observation))
        found.append(model.certificate.value(runner.state))
    assert found == pytest.approx(values(model, seen), abs=1e-6)


@pytest.mark.parametrize("form", ["vector", "first", "dict"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_episode_of_a_vector_environment_starts_a_new_window(form, mode):
    model, options = model_for(form), {"autoreset_mode": mode}
    envs = gymnasium.make_vec("Slide-v0", 2, vector_kwargs=options, form=form, max_episode_steps=3)
    envs = wrappers.vector.CertifiedSetMonitor(wrappers.vector.LatentCBFFilter(envs, model))
    envs.reset(seed=0)
    for push in PUSHES[5:8]:
        observations, *_, info = envs.step(np.array([push, -push]))
    if mode is AutoresetMode.NEXT_STEP:
        observations, *_, info = envs.step(np.ones((2, 1)))
    elif mode is AutoresetMode.DISABLED:
        observations, info = envs.reset(options={"reset_mask": np.ones(2, bool)})
    seen, found = [copy.deepcopy(row_of(observations, 1))], [info["certificate_value"][1]]
    for push in PUSHES[:2]:
        observations, *_, info = envs.step(np.array([-push, push]))
        seen.append(copy.deepcopy(row_of(observations, 1)))
        found.append(info["certificate_value"][1])
    assert found == pytest.approx(values(model, seen), abs=1e-6)


@EVERY_FORM
def test_safe_policy_keeps_the_window_and_shows_its_policy_the_observation(form):
    model, shown, seen = model_for(form), [], run(form, 0)

    def policy(observation):
        shown.append(observation)
        return PUSHES[(len(shown) - 1) % len(seen)]

    shielded = SafePolicy(policy, model)
    for _ in range(2):
        shielded.reset()
        found = []
        for observation in seen:
            shielded(observation)
            found.append(model.certificate.value(shielded._last[0][0]))
        assert found == pytest.approx(values(model, seen), abs=1e-6)
    np.testing.assert_equal(shown, seen * 2)


def test_discrete_actions_join_the_window():
    model = random_model(action_low=[-1.0], action_high=[1.0], choices="Discrete")
    env = Slide("vector")
    env.action_space = model.action_space
    env = wrappers.CertifiedSetMonitor(wrappers.LatentCBFFilter(env, model))
    window = [env.reset(seed=0)[0].copy()], [-1]
    now, *_, info = env.step(-1)
    assert info["certificate_value"] == pytest.approx(model.certificate.value(now, window=window))
    assert SafetyFilter(model).action_masks(now, window=window).all()


def test_an_observer_keeps_discrete_actions_with_no_filter():
    model, env = random_model(choices="Discrete"), Slide("vector")
    env.action_space = model.action_space
    env = wrappers.LatentObservation(env, model)
    env.reset(seed=0)
    window = [env.unwrapped.x.copy()], [1]
    latent = env.step(1)[0]
    assert latent == pytest.approx(model.encode(model.full_state(env.unwrapped.x, window=window)))


def test_a_learned_model_for_a_delay_takes_the_actions_in_flight():
    shield = SafetyFilter(random_model(history=1, delay=2))
    assert shield([0.1], [0.5], pending=[[0.0], [1.0]]).status == "passed"
    resting = random_model(history=1, delay=2, resting_action=[0.75]).memory
    assert resting.begin(np.array([0.1])).tolist() == [0.1, 0.75, 0.75]
    with pytest.raises(InvalidInputError, match="pending="):
        shield([0.1], [0.5])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "window="),
        ({"window": [[0.0], [0.0], [0.0]]}, r"window=\(observations, actions\)"),
        ({"window": (0.0, 0.0)}, r"window=\(observations, actions\)"),
        ({"window": ([[0.0]], [[0.0], [0.0]])}, "1 observations and 2 actions"),
        ({"window": ([[0.0], [0.3]], [[0.0]])}, "must end in the newest"),
        ({"window": ([[0.0, 0.0]], [[0.0]])}, "observations like the newest"),
        ({"window": ([[np.nan]], [[0.0]])}, "finite"),
        ({"window": ([], []), "pending": [[0.0]]}, "no pending"),
    ],
)
def test_a_missing_or_bad_window_is_named(options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        SafetyFilter(random_model())([0.1], [0.0], **options)


def test_a_model_with_no_history_refuses_a_window():
    with pytest.raises(InvalidInputError, match="no history"):
        SafetyFilter(random_model(history=1))([0.0], [0.0], window=([], []))


@pytest.mark.parametrize(
    "options", [{"history": 0}, {"history": 2, "architecture": "linear"}, {"history": 2.5}]
)
def test_train_names_a_bad_history(options):
    with pytest.raises(InvalidInputError, match="history"):
        latent_envs.train("Corridor-v0", **options)
