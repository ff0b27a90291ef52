"""Small trainings, and their models in every wrapper and command."""

import copy
import json

import gymnasium
import joblib
import numpy as np
import pytest
import torch
from commands import run_command
from corridors import Corridor
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import AutoresetMode

import latent_envs
from latent_envs import wrappers
from latent_envs.agents import SafePolicy
from latent_envs.errors import InvalidInputError, ModelMismatchError, TrainingError
from latent_envs.families.recovery.learning.experience import World, discounted_costs
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.plotting import draw_model
from latent_envs.rl import Training
from latent_envs.tasks.safety import Safety

pytestmark = pytest.mark.slow
SAFE, EFFORT = {"reach": (None, 0.5)}, 0.03


class Shuttle(Corridor):
    """Three pushes that count from −1, a nested observation, and a limit on a key of info."""

    def __init__(self, width=1.0):
        super().__init__(width)
        self.observation_space = Dict({"x": Box(-9, 9, (1,), np.float64), "side": Discrete(2)})
        self.action_space = Discrete(3, start=-1)

    def _seen(self):
        return {"x": self.x.copy(), "side": int(self.x[0] > 0)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed, options=options)
        return self._seen(), {}

    def step(self, action):
        assert action in self.action_space
        _, reward, terminated, truncated, _ = super().step(0.5 * action)
        return self._seen(), reward, terminated, truncated, {"reach": abs(float(self.x[0]))}


gymnasium.register("Shuttle-v0", Shuttle, max_episode_steps=30)


def patrol(observation):
    return 1 if observation["x"][0] < 0.1 else -1


@pytest.fixture(scope="module")
def shuttle():
    return latent_envs.train("Shuttle-v0", safe=SAFE, policies=[patrol], effort=EFFORT)


@pytest.fixture(scope="module")
def corridor_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("recovery") / "corridor.safetensors"
    latent_envs.train("Corridor-v0", architecture="recovery", effort=0.01).save(path)
    return path


def episode(env, policy, seed):
    observation, infos = env.reset(seed=seed)[0], []
    for _ in range(30):
        observation, *_, info = env.step(policy(observation))
        infos.append(info)
    return infos


def test_a_held_push_is_stopped_and_the_users_policy_is_left_alone(shuttle):
    env = wrappers.CertifiedSetMonitor(
        wrappers.LatentCBFFilter(gymnasium.make("Shuttle-v0"), shuttle)
    )
    assert episode(gymnasium.make("Shuttle-v0"), lambda _: 1, 0)[-1]["reach"] > 0.5
    for seed in range(20):
        pushed = episode(env, lambda _, seed=seed: (-1) ** seed, seed)
        assert 0.2 < max(info["reach"] for info in pushed) <= 0.5
        assert not any(info["intervened"] for info in episode(env, patrol, seed))
    assert shuttle.recipe["architecture"] == "recovery"
    assert shuttle.certificate.grade == "conformal"
    assert shuttle.recipe["unsafe_fresh_episodes"] == 0


def test_an_action_that_the_mask_allows_is_passed(shuttle):
    env = wrappers.LatentCBFFilter(gymnasium.make("Shuttle-v0"), shuttle)
    infos = episode(env, lambda _: int(np.flatnonzero(env.action_masks())[-1]) - 1, 0)
    assert not any(info["intervened"] for info in infos)
    assert not env.action_masks().all() or infos[-1]["reach"] > 0.15


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_filter_acts_as_the_single_one(shuttle, mode):
    envs = gymnasium.make_vec("Shuttle-v0", 2, vector_kwargs={"autoreset_mode": mode})
    envs = wrappers.vector.CertifiedSetMonitor(wrappers.vector.LatentCBFFilter(envs, shuttle))
    single = wrappers.LatentCBFFilter(gymnasium.make("Shuttle-v0"), shuttle)
    envs.reset(seed=0)
    for info in episode(single, lambda _: -1, 1)[:-1]:
        assert envs.step(np.array([1, -1]))[-1]["applied_action"][1] == info["applied_action"]
    assert envs.env.action_masks().shape == (2, 3)
    assert max(envs.step(np.array([1, -1]))[0]["x"].max() for _ in range(40)) <= 0.5


def test_safe_policy_and_the_rollout_filter_take_it(shuttle, tmp_path):
    shuttle.save(tmp_path / "model.safetensors")
    model = copy.deepcopy(latent_envs.load_model(tmp_path / "model.safetensors"))
    on_policy = episode(gymnasium.make("Shuttle-v0"), SafePolicy(lambda _: 1, model), 0)
    checked = episode(wrappers.RolloutFilter(gymnasium.make("Shuttle-v0"), model), lambda _: 1, 0)
    assert max(info["reach"] for info in (*on_policy, *checked)) <= 0.5


def test_another_environment_is_refused(corridor_file):
    with pytest.raises(ModelMismatchError, match="width"):
        wrappers.LatentCBFFilter(gymnasium.make("Corridor-v0", width=0.3), corridor_file)


def test_certify_judges_it_afresh(corridor_file):
    assert latent_envs.certify(corridor_file, episodes=40).certificate.grade == "conformal"
    assert latent_envs.certify(corridor_file, "sampled", samples=1000).holds
    tighter = latent_envs.certify(corridor_file, "sampled", samples=1000, safe={0: (-0.2, 0.2)})
    assert tighter.outcome == "refuted"
    with pytest.raises(InvalidInputError, match="equations"):
        latent_envs.certify(corridor_file, "proved")


def test_bench_and_rl_take_it(corridor_file, tmp_path):
    report = tmp_path / "report.json"
    line = "--agent constant --filter none --filter cbf --episodes 3 --jobs 1"
    assert run_command("bench", "--model", corridor_file, *line.split(), "--json", report) == 0
    assert [row["violating_episodes"] for row in json.loads(report.read_text())["results"]] == [
        3,
        0,
    ]
    run = Training("Corridor-v0", "sac", model=corridor_file, n_envs=2, steps=60)
    run.run()
    assert run.safety.totals["cost"] == 0


def test_rl_takes_a_model_of_dict_observations(tmp_path):
    def counted_from_zero():
        return gymnasium.wrappers.TransformAction(Shuttle(), lambda push: push - 1, Discrete(3))

    gymnasium.register("ShuttleFromZero-v0", counted_from_zero, max_episode_steps=30)
    model = latent_envs.train("ShuttleFromZero-v0", safe=SAFE, effort=0.003)
    run = Training("ShuttleFromZero-v0", model=model, n_envs=2, steps=500)
    run.run()
    assert run.safety.totals["cost"] == 0 < run.safety.totals["interventions"]


def test_plot_draws_its_barrier(corridor_file):
    assert draw_model(corridor_file).axes[0].get_xlabel() == "observation[0]"


def test_an_interrupted_training_gives_the_same_model_on_any_number_of_jobs(tmp_path):
    def interrupt(line):
        if line.startswith("training the backup, 2"):
            raise KeyboardInterrupt

    options = {"safe": SAFE, "effort": 0.001, "checkpoint": tmp_path / "checkpoint"}
    before, lines = (torch.get_rng_state(), torch.get_num_threads()), []
    with pytest.raises(KeyboardInterrupt):
        latent_envs.train("Shuttle-v0", report=interrupt, **options)
    with joblib.parallel_config("threading"):
        resumed = latent_envs.train("Shuttle-v0", report=lines.append, jobs=2, **options)
    whole = latent_envs.train("Shuttle-v0", safe=SAFE, effort=0.001)
    assert lines[0].startswith("resuming")
    assert lines[1].startswith("training the backup, 2")
    assert resumed.certificate.fingerprint == whole.certificate.fingerprint
    assert torch.equal(torch.get_rng_state(), before[0])
    assert torch.get_num_threads() == before[1]
    with pytest.raises(InvalidInputError, match="seed was 0"):
        latent_envs.train("Shuttle-v0", seed=1, **options)


def test_an_environment_that_pickles_into_another_is_not_shared_out():
    env, lines = gymnasium.make("InvertedPendulum-v5"), []
    world = World(env, Safety.parse("not-terminated"), (), None)
    Workers(world, 2, lines.append)
    assert not lines
    env.unwrapped.model.body_mass[1] *= 2.0
    Workers(world, 2, lines.append)
    assert "does not step as the original does" in lines[0]


def test_a_task_that_nothing_can_keep_safe_gives_no_model():
    class Flood(Corridor):
        def step(self, action):
            return super().step(action + 3.0)

    with pytest.raises(TrainingError, match="fresh episodes behind the filter were unsafe"):
        latent_envs.train(Flood(), architecture="recovery", effort=0.001)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policies": [3]}, r"policies\[0\] must be callable"),
        ({"policies": [lambda x: [0.0, 0.0]], "effort": 0.01}, r"action of policies\[0\]"),
        ({"policies": lambda x: [np.nan], "effort": 0.01}, r"action of policies\[0\]"),
        ({"architecture": "recovery", "operating_point": [0.0]}, "operating point"),
        ({"architecture": "linear", "policies": [abs]}, "takes no policies"),
        ({"latent_dim": 1, "effort": 0.5}, "no effort"),
        ({"effort": 0}, "effort"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        latent_envs.train("Corridor-v0", **options)


def test_a_failure_is_passed_back_along_the_backups_steps_only():
    violated, linked = np.array([False, False, True]), np.array([False, True, False])
    costs, later = np.array([0.01, 0.0, 0.3]), np.array([0.1, 0.2, 0.0])
    returns = discounted_costs(violated, linked, costs, later, 0.9, 0.5)
    assert returns == pytest.approx([0.01 + 0.9 * 0.1, 0.9 * (0.5 * 0.2 + 0.5), 1.0])


def test_the_backup_learns_to_return_from_both_walls(corridor_file):
    model = latent_envs.load_model(corridor_file)
    assert model.backup_action([0.9])[0] < -0.1
    assert model.backup_action([-0.9])[0] > 0.1


def test_a_grade_that_covers_less_than_an_episode_says_so(monkeypatch):
    monkeypatch.setattr("latent_envs.families.recovery.learning.trial._LONGEST_GRADED", 10)
    monkeypatch.setattr("latent_envs.families.recovery.learning.trial._MOST_UNSAFE", 1.0)
    monkeypatch.setattr("latent_envs.families.recovery.learning.fitting._ROUNDS", 1)
    env = gymnasium.wrappers.TimeLimit(Corridor(), 20)
    with pytest.warns(UserWarning, match="only the first 10 steps"):
        model = latent_envs.train(env, architecture="recovery", effort=0.001)
    verdict = latent_envs.certify(model, "conformal", env=env)
    assert verdict.certificate.conformal.horizon == 20
