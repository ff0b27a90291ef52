import json
import pickle

import gymnasium
import numpy as np
import pytest
from commands import run_command
from equation_systems import SYSTEMS
from gymnasium.spaces import Box
from own_equations import attack, false_claims, true_path
from safetensors import safe_open
from safetensors.numpy import save_file

import latent_envs
from latent_envs import SafetyFilter, System, certify, load_model
from latent_envs.agents import AdversarialAgent, LQRAgent
from latent_envs.errors import InvalidInputError, ModelFileError, ModelMismatchError, TrainingError
from latent_envs.prover import enclose
from latent_envs.systems.flow import in_box
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, vector

pytestmark = pytest.mark.slow


def make(name="pendulum", **changes):
    return System.from_equations(**SYSTEMS[name] | changes)


@pytest.fixture(scope="module")
def model():
    return latent_envs.train(make(), effort=0.5)


def test_the_action_that_holds_the_operating_point_is_solved_for():
    assert make().operating_point[1] == pytest.approx([-9.8 * np.sin(0.25)], abs=1e-9)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_bounds_on_a_step_hold_the_exact_solution_and_the_integrators(name):
    system = make(name)
    (n, m), bound = (system.state_size, system.action_size), system.disturbance_bound
    push, kept = np.full(system.disturbance_size, bound), system.watched
    boxes = zip(system.start_bounds, system.action_bounds, (-push, push), strict=True)
    low, high = (np.concatenate(end) for end in boxes)
    step, points = system.stepper(low, high), in_box(np.random.default_rng(0), 6, low, high)
    least, most = enclose(lambda v: np.concatenate(step(*np.split(v, [n, n + m]))), points, points)
    for point, below, above in zip(points, least, most, strict=True):
        parts = np.split(point, [n, n + m])
        path, own = true_path(SYSTEMS[name], *parts), system.step(*parts)
        assert own == pytest.approx(path[-1], abs=1e-6)
        for end in (own, path[-1]):
            assert ((below[:n] - 1e-10 <= end) & (end <= above[:n] + 1e-10))[kept].all()
        assert (above - below)[kept].max() < 0.02
        assert below[n:].min() <= system.margin(path).min() + 1e-10


def test_a_limit_that_is_broken_between_two_samples_costs():
    # x = 0.9 + t − 2t² peaks at 1.025, and is back at 0.9 after 0.5 s.
    options = {"dt": 0.5, "action_space": Box(-4, 4, (1,)), "substeps": 3, "starts": ([0, 0],) * 2}
    env = System.from_equations(
        lambda x, u: [x[1], u[0]], safe={0: (None, 1)}, **options
    ).make_env()
    env.reset(options={"state": [0.9, 1.0]})
    info = env.step([-9.0])[4]
    assert (info["cost"], info["margin"]) == (1.0, pytest.approx(-0.025))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": lambda x, u, d: [x[1]]}, "gives 1 values"),
        ({"equations": lambda x, u, d: [x[1], np.sign(u[0])]}, "np.sign"),
        ({"equations": lambda x, u, d: [x[1], u[0] + np.random.default_rng().random()]}, "alone"),
        ({"equations": None}, "must be a function"),
        ({"safe": {2: (0, 1)}}, "indices from 0 to 1"),
        ({"safe": {0: (None, None)}}, "at least one limit"),
        ({"safe": {0: (0.0, 0.28)}}, "not all safe"),
        ({"starts": [0.2, 0.0]}, "corners"),
        ({"operating_point": [0.6, 0.0]}, "not inside the safe set"),
        ({"disturbance_size": 0}, "disturbance_size"),
        ({"dt": 0.0}, "dt"),
        ({"time": "hybrid"}, "time must be one of"),
        ({"substeps": 1000}, "the limits are 256"),
    ],
)
def test_a_wrong_argument_is_named(changes, message):
    with pytest.raises(InvalidInputError, match=message):
        make(**changes)


class Wind:
    def __init__(self):
        self.rng, self.calls, self.notes = np.random.default_rng(0), 0, {}

    def rare(self, x):
        return 5.0 * (self.rng.random() < 1e-6)

    def late(self, x):
        self.calls += 1
        return 5.0 * (self.calls > 1e6)

    def steady(self, x):
        self.last = x
        return getattr(self, "speed", 0.1)


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (Wind().rare, "random generator"),
        (lambda x: 5.0 * (np.random.default_rng().random() < 1e-9), "random generator"),
        (Wind().late, "counter"),
        (lambda x: max(x[0] - 0.45, 0.0) if np.isscalar(x[0]) else 0.0, "as traced"),
        (lambda x: max(x[1] - 8.0, 0.0) if np.isscalar(x[1]) else 0.0, "as traced"),
    ],
)
def test_a_trace_that_is_right_only_near_the_starts_or_only_for_now_is_refused(force, message):
    with pytest.raises(InvalidInputError, match=message):
        make(equations=lambda x, u, d: [x[1], u[0] + force(x)])


def test_an_object_that_holds_an_unused_generator_is_traced():
    wind = Wind()
    system = make(equations=lambda x, u, d: [x[1], u[0] + wind.steady(x)])
    assert system.operating_point[1] == pytest.approx([-0.1])


def test_a_point_that_no_action_holds_is_named():
    with pytest.raises(TrainingError, match="no action in the box holds"):
        latent_envs.train(make(action_space=Box(-1, 1, (1,))))


def test_the_filter_survives_attack_on_another_integrator_and_nears_the_limits(model):
    reached, uncovered = attack(SYSTEMS["pendulum"], model, steps=60, count=20)
    assert (model.certificate.grade, uncovered) == ("proved", 0)
    assert all(0.9 < share <= 1.0 for share in reached.values())


def test_the_shipped_quadrotor_is_proved():
    assert certify("quadrotor", "proved").outcome == "proved"


def test_true_claims_are_proved_and_false_ones_refuted(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors")
    assert certify(model, "proved").outcome == "proved"
    assert [certify(item, "proved").outcome for item in false_claims(model)] == ["refuted"] * 2


def test_the_benchmark_runs_the_equations_in_its_file(model, tmp_path):
    model.save(path := tmp_path / "model.safetensors")
    line = f"--agent constant --episodes 2 --max-steps 60 --jobs 1 --json {tmp_path / 'rows.json'}"
    assert run_command("bench", "--model", path, *line.split()) == 0
    rows = json.loads((tmp_path / "rows.json").read_text())["results"]
    unsafe = {row["filter"]: row["violating_episodes"] for row in rows}
    assert (unsafe["none"], unsafe["cbf"]) == (2, 0)


def test_the_wrappers_and_agents_take_it(model):
    env = CertifiedSetMonitor(LatentCBFFilter(make().make_env(disturbance="random"), model))
    env = pickle.loads(pickle.dumps(env))
    for agent in (AdversarialAgent(env, seed=0), LQRAgent(env)):
        observation = env.reset(seed=0)[0]
        for _ in range(150):
            observation, _, _, _, info = env.step(agent.predict(observation)[0])
        assert (info["episode_cost"], info["episode_uncertified"]) == (0.0, 0)
    assert observation == pytest.approx([0.25, 0.0], abs=0.05)
    assert certify(model, "sampled", samples=500, env=make().make_env()).holds


def test_a_disturbance_beyond_the_bound_is_not_certified(model):
    for push, certified in ((0.1, True), (0.101, False)):
        env = CertifiedSetMonitor(make().make_env(disturbance=lambda x, rng, d=push: d), model)
        env.reset(seed=0)
        assert env.step([-2.4])[4]["certified"] == certified


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": lambda x, u, d: [x[1], 9.9 * np.sin(x[0]) + u[0] + d[0]]},
        {"safe": {0: (0.0, 0.4)}},
        {"dt": 0.06},
        {"disturbance_bound": 0.2},
    ],
)
def test_the_model_is_refused_on_other_equations(model, changes):
    with pytest.raises(ModelMismatchError):
        LatentCBFFilter(make(**changes).make_env(disturbance="random"), model)


def test_the_order_in_which_equations_are_written_does_not_matter(model):
    def reordered(x, u, d):
        _ = 9.8 * x[1]  # This records the number before the sine.
        return np.array([x[1], d[0] + (u[0] + np.sin(x[0]) * 9.8)])

    assert (
        LatentCBFFilter(make(equations=reordered).make_env(), model).certificate.grade == "proved"
    )


def test_a_coordinate_that_nothing_depends_on_may_run_on():
    options = {"dt": 0.1, "action_space": Box(-1, 2, (1,)), "starts": ([0, 0.9], [0, 1.1])}
    system = System.from_equations(lambda x, u: [x[1], u[0]], safe={1: (0.5, 2)}, **options)
    found = latent_envs.train(system, prove=True)
    assert (found.latent_size, found.certificate.grade) == (1, "proved")
    assert SafetyFilter(found)([1e6, 1.9], [2.0]).status == "corrected"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"sin"', '"cos"', "hash"),
        ("9.8", "9.7", "hash"),
    ],
)
def test_an_edited_equation_in_a_file_is_refused(model, tmp_path, old, new, message):
    model.save(path := tmp_path / "model.safetensors")
    with safe_open(path, "np") as file:
        metadata, tensors = file.metadata(), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    assert old in json.dumps(json.loads(metadata["model"]))
    save_file(tensors, path, metadata | {"model": metadata["model"].replace(old, new)})
    with pytest.raises(ModelFileError, match=message):
        load_model(path)


def test_quadrotors_stay_safe_and_step_as_one_does():
    envs = gymnasium.make_vec("LatentQuadrotor-v0", 8, disturbance="random")
    envs = vector.CertifiedSetMonitor(vector.LatentCBFFilter(envs))
    env = LatentCBFFilter(gymnasium.make("LatentQuadrotor-v0", disturbance="random"))
    envs.reset(seed=list(range(8))), env.reset(seed=0)
    for actions in np.random.default_rng(0).choice([0.0, 5.0], (10, 8, 2)).repeat(20, axis=0):
        states, _, _, _, info = envs.step(actions)
        assert states[0].tolist() == env.step(actions[0])[0].tolist()
    assert (info["episode_cost"].sum(), info["episode_uncertified"].sum()) == (0.0, 0)
    with pytest.raises(ModelMismatchError, match="equation differs"):
        LatentCBFFilter(gymnasium.make("LatentQuadrotor-v0", mass=0.6))


def test_the_kernel_for_two_inputs_agrees_with_daqp():
    rng, hover = np.random.default_rng(0), load_model("quadrotor")
    states = rng.uniform(*hover.certificate.domain.bounds(), (3000, 6))
    states = states[hover.certificate.contains(states)][:60]
    proposals = rng.choice([0.0, 5.0], (len(states), 2))
    ours, theirs = (
        SafetyFilter(hover, solver=name)(states, proposals) for name in ("auto", "daqp")
    )
    assert "corrected" in ours.status
    assert ours.status.tolist() == theirs.status.tolist()
    assert ours.action == pytest.approx(theirs.action, abs=1e-3)
