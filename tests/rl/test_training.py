import csv
import dataclasses

import gymnasium
import numpy as np
import pytest
from corridors import Corridor
from rails import Rail, rail_model

from latent_envs import errors
from latent_envs.agents import load_agent
from latent_envs.rl import Training
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.safety import Safety
from latent_envs.wrappers import LatentCBFFilter, vector

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"
SMALL = {
    "ppo": {"n_steps": 64, "batch_size": 64, "n_epochs": 1},
    "sac": {"learning_starts": 100, "batch_size": 16, "buffer_size": 1000},
}

gymnasium.register("TrainingRail-v0", Rail)


def nested_corridor():
    env = Corridor(0.15)
    space = gymnasium.spaces.Dict(x=env.observation_space, side=gymnasium.spaces.Discrete(2))
    return gymnasium.wrappers.TransformObservation(
        env, lambda x: {"x": x, "side": int(x[0] > 0)}, space
    )


gymnasium.register("NestedCorridor-v0", nested_corridor, max_episode_steps=30)


def small(env_id, algo="ppo", **options):
    return Training(env_id, algo, **{"steps": 128, "n_envs": 2, **options}, settings=SMALL[algo])


def last_row(folder):
    with open(folder / "progress.csv") as file:
        return list(csv.DictReader(file))[-1]


@pytest.mark.parametrize("algo", ["ppo", "sac"])
@pytest.mark.parametrize(
    ("env_id", "observation", "filter_name", "size"),
    [
        (CARS, "full", "cbf", 9),
        (CARS, "latent", "none", 7),
        (CARTPOLE, "full", "lyapunov", 4),
        (CARTPOLE, "latent", "cbf", 3),
    ],
)
def test_a_saved_agent_acts_as_it_did_in_training(
    algo, env_id, observation, filter_name, size, tmp_path
):
    training = small(env_id, algo, observation=observation, filter=filter_name)
    training.run().save(tmp_path / "agent")
    assert [path.name for path in tmp_path.iterdir()] == ["agent"]
    agent = load_agent(tmp_path / "agent")
    env = agent.wrap(LatentCBFFilter(gymnasium.make(env_id)))
    seen, _ = env.reset(seed=0)
    assert seen.shape == (size,)
    algorithm = training.algorithm
    expected, _ = algorithm.predict(algorithm.get_env().normalize_obs(seen), deterministic=True)
    np.testing.assert_array_equal(agent(seen), expected)
    assert not np.array_equal(algorithm.predict(seen, deterministic=True)[0], expected)
    assert env.step(expected)[4]["cost"] == 0.0
    envs = agent.wrap(gymnasium.make_vec(env_id, 2))
    np.testing.assert_allclose(agent(envs.reset(seed=[0, 0])[0]), [expected] * 2, atol=1e-6)


@pytest.mark.parametrize("env_id", [CARS, CARTPOLE])
def test_exploring_violates_safety_without_the_filter_and_never_with_it(env_id):
    totals = {}
    for name in ("none", "cbf"):
        training = small(env_id, filter=name, action="raw", steps=1024, n_envs=16)
        training.run()
        totals[name] = training.safety.totals
    assert totals["none"]["cost"] > 0
    assert "interventions" not in totals["none"]
    assert totals["cbf"]["cost"] == totals["cbf"]["uncertified"] == 0
    assert totals["cbf"]["interventions"] > 0


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_the_logger_counts_every_step_of_unfinished_episodes_too(algo, tmp_path):
    # From x = 5 no action is safe: 128 unsafe steps, in 2·21 whole episodes and 2 begun.
    options = {"model": rail_model(), "env_kwargs": {"start": 5.0}, "log": tmp_path}
    training = small("TrainingRail-v0", algo, penalty=0.25, **options)
    training.run()
    row = last_row(tmp_path)
    assert float(row["safety/cost"]) == float(row["safety/uncertified"]) == 128
    assert float(row["safety/violating_episodes"]) == 44
    assert 0 < float(row["safety/interventions"]) <= 128
    assert len(training.safety.episodes) == 42
    for episode in training.safety.episodes:
        assert episode["return"] == 3 - 0.25 * episode["interventions"]


def test_a_learned_model_supplies_the_starts_and_the_safe_set():
    safety = Safety.parse(["0:0.9:"]).to_stored()
    origin = Origin(env_id="Pendulum-v1", reset_options={"x_init": 0.1}, safety=safety)
    model = dataclasses.replace(rail_model(), origin=origin)

    def cost(**options):
        arguments = {"env_kwargs": {"max_episode_steps": 1}, "filter": "none", "model": model}
        return small("Pendulum-v1", **arguments, **options).run().recipe["cost"]

    # One step from within 0.1 rad keeps cos θ above 0.9, and never above 2.
    assert cost() == 0
    assert 0 < cost(reset_options={"x_init": 3.0}) < 128
    assert cost(safe=["0:2:"]) == 128


def test_sb3_stores_the_proposed_action():
    training = small("TrainingRail-v0", model=rail_model(), normalise=False)
    training.run()
    # The filter never lets more than 0.4 through within three steps from x = 0.9.
    assert training.algorithm.rollout_buffer.actions.max() > 0.5
    assert training.safety.totals["cost"] == 0


def test_the_seed_fixes_the_agent():
    first, again, other = (
        small(CARS, seed=seed).run().algorithm.policy.parameters_to_vector() for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.slow
def test_ppo_learns_to_approach_the_goal_behind_the_filter():
    # Car 2 keeps still and is small, so a few rollouts are enough.
    arguments = {"other_speed": 0.0, "safe_distance": 0.1, "max_episode_steps": 50}
    settings = {"n_steps": 100, "batch_size": 400}
    agent = Training(CARS, steps=16_000, env_kwargs=arguments, settings=settings).run()
    envs = agent.wrap(vector.LatentCBFFilter(gymnasium.make_vec(CARS, 20, **arguments)))
    observations, start = envs.reset(seed=5)
    for _ in range(50):
        observations, *_, info = envs.step(agent(observations))
    before, after = (np.hypot(*item["state"][:, :2].T).mean() for item in (start, info))
    # The disturbance alone would bring car 1 one metre closer, out of about five.
    assert after < 0.4 * before
    assert agent.recipe["cost"] == 0


@pytest.mark.parametrize(
    ("env_id", "options", "cause"),
    [
        ("Nowhere-v0", {}, "Nowhere"),
        ("CartPole-v1", {}, "model"),
        ("Pendulum-v1", {}, "model"),
        (CARS, {"algo": "dqn"}, "algo"),
        (CARS, {"filter": "best"}, "filter"),
        (CARS, {"filter": "lyapunov"}, "lyapunov"),
        (CARS, {"filter": "none", "penalty": 1.0}, "penalty"),
        (CARS, {"observation": "pixels"}, "observation"),
        (CARS, {"steps": 0}, "steps"),
        (CARS, {"seed": -1}, "seed"),
        (CARS, {"env_kwargs": {"goal": 1}}, "goal"),
        ("TrainingRail-v0", {"model": rail_model(), "observation": "latent"}, "functions"),
    ],
)
def test_bad_options_are_refused_before_training(env_id, options, cause):
    with pytest.raises(errors.InvalidInputError, match=cause):
        Training(env_id, **options)


def test_an_earlier_log_is_not_overwritten(tmp_path):
    (tmp_path / "progress.csv").write_text("kept")
    with pytest.raises(errors.InvalidInputError, match="another run"):
        Training(CARS, log=tmp_path)
    assert (tmp_path / "progress.csv").read_text() == "kept"


def test_dict_observations_are_flattened_for_the_agent_alone(tmp_path):
    run = small("NestedCorridor-v0", filter="rollout")
    run.run().save(tmp_path / "agent.zip")
    assert run.safety.totals["cost"] == 0
    agent = load_agent(tmp_path / "agent.zip")
    env = agent.wrap(gymnasium.make("NestedCorridor-v0"))
    observation = env.reset(seed=0)[0]
    assert observation.shape == (3,)
    assert agent(observation) in env.action_space
    envs = agent.wrap(
        gymnasium.make_vec("NestedCorridor-v0", 2, vector_kwargs={"autoreset_mode": "SameStep"})
    )
    assert envs.reset(seed=0)[0][0].tolist() == observation.tolist()
    *_, info = [envs.step(np.zeros((2, 1), np.float32)) for _ in range(30)][-1]
    assert [final.shape for final in info["final_obs"]] == [(3,), (3,)]
