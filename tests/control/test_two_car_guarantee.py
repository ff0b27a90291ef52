"""The two cars' guarantee, judged by an integrator and a grid that share no code with it."""

import gymnasium
import numpy as np
import pytest
import qpsolvers
import two_car_safety
import two_car_timidity
from two_car_reference import integrate, scene, spare_speed, states_at

from latent_envs import SafetyFilter
from latent_envs.agents import AdversarialAgent
from latent_envs.errors import InfeasibleError, InvalidInputError
from latent_envs.models import TwoCarModel
from latent_envs.suite.two_car.arc_check import holds
from latent_envs.systems import TwoCar
from latent_envs.wrappers import LatentCBFFilter

SOLVERS = ["auto", "osqp", "daqp"]
COVERED = {"passed", "corrected", "backup"}
# Car 2 is 5 m behind car 1 and drives at it; these inputs take car 1 straight back at car 2.
AHEAD, RAM = np.array([5.0, 0.0, 0.0, 0.0, 0.0, 0.0]), np.array([0.0, -5.0, 5.0])


def hard_cases(cars, rng, count):
    """States on and near the edge; corners of the box, and actions of every size."""
    gaps = np.where(rng.random(count) < 0.3, 0.0, 10 ** rng.uniform(-9.0, 1.0, count))
    actions = rng.uniform(-1.0, 1.0, (count, 3))
    actions[::3] = rng.integers(-1, 2, actions[::3].shape)
    actions[1::3] *= 10 ** rng.uniform(-4.0, 0.0, (len(actions[1::3]), 1))
    return states_at(rng, cars.safe_distance + gaps), cars.max_input * actions


def check_sound(cars, alpha, solver, rng, count):
    states, proposals = hard_cases(cars, rng, count)
    result = SafetyFilter(TwoCarModel.derive(cars, alpha=alpha), solver=solver)(states, proposals)
    assert set(result.status) <= COVERED
    assert np.abs(result.action).max() <= np.float32(cars.max_input)
    for state, action in zip(states, result.action.astype(float), strict=True):
        assert spare_speed(scene(cars, state, alpha), action, 1000) >= -1e-8
    return states, result.action


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dt", [0.005, 0.02, 0.1])
def test_no_filtered_action_breaks_the_distance(solver, dt):
    cars, count = TwoCar(dt=dt), 2000 if solver == "auto" else 100
    states, actions = check_sound(cars, 2.0, solver, np.random.default_rng(0), count)
    _, distances = integrate(cars, states, actions, substeps=round(dt / 5e-5))
    assert distances.min() >= 4.5 - two_car_safety.INTEGRATION_ERROR


@pytest.mark.parametrize("seed", range(24))
def test_other_constants(seed):
    rng = np.random.default_rng(seed)
    radius, body, distance, dt = 10 ** rng.uniform([-2.5, -2, -1, -3], [0, 0.5, 2, -0.5])
    speed, bound = 10 ** rng.uniform(-1, 1.5, 2) * (rng.random(2) < 0.8)
    # Every third set has barely enough input to escape, and every fourth has α·dt = 1.
    room = 1.000001 if seed % 3 == 0 else 10 ** rng.uniform(0.0, 3.0)
    cars = TwoCar(
        wheel_radius=radius,
        body_radius=body,
        safe_distance=distance,
        dt=dt,
        other_speed=speed,
        disturbance_bound=bound,
        max_input=room * radius * (speed + bound + 0.002),
    )
    alpha = (1.0 - 1e-15 if seed % 4 == 0 else 10 ** rng.uniform(-3.0, 0.0)) / dt
    check_sound(cars, alpha, "auto", rng, 300)


@pytest.mark.parametrize("agent", two_car_safety.AGENTS)
@pytest.mark.parametrize(
    "options",
    [
        {"episodes": 12},
        {"episodes": 4, "dt": 0.005},
        {"episodes": 4, "dt": 0.1, "steps": 200},
        {"episodes": 2, "solver": "osqp", "steps": 100},
        {"episodes": 2, "solver": "daqp", "steps": 100},
        {"episodes": 4, "max_input": 0.2, "other_speed": 3.0, "disturbance_bound": 4.0},
    ],
    ids=str,
)
def test_episodes_have_no_violation(agent, options, capfd):
    tally = two_car_safety.run(agent, **options)
    assert (tally.violating, tally.violating_again, tally.uncovered_steps) == (0, 0, 0)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("shift", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("attack", ["pressing", "mixed"])
def test_far_from_the_origin(shift, attack):
    env = LatentCBFFilter(gymnasium.make("LatentTwoCar-v0"))
    agent = AdversarialAgent(env, attack, seed=0)
    state, _ = env.reset(options={"state": [shift + 4.5, -shift, 0.3, shift, -shift, 0.1]})
    for _ in range(400):
        state, _, _, _, info = env.step(agent(state))
        assert np.hypot(*(state[:2] - state[3:5])) >= 4.5
        assert info["filter_status"] in COVERED
    assert info["episode_cost"] == 0


def test_both_judges_see_the_papers_qp_crash():
    tally = two_car_safety.run("adversarial", 4, hold="ignore")
    assert tally.violating == tally.violating_again == 4
    assert tally.margin == pytest.approx(tally.margin_again, abs=2e-3)


def test_the_arc_check_agrees_with_a_fine_grid():
    rng, times, verdicts = np.random.default_rng(0), np.linspace(0.0, 0.02, 4001)[1:], []
    for _ in range(1500):
        velocity = complex(*rng.normal(size=2)) * 10 ** rng.uniform(0.0, 2.5)
        spin = rng.choice([-1.0, 1.0]) * 10 ** rng.uniform(-1.0, 3.5)
        distance, other = 10 ** rng.uniform(-0.5, 1.0), np.exp(1j * rng.uniform(0.0, 7.0))
        path = distance + velocity * np.expm1(1j * spin * times) / (1j * spin) - other * times
        needed = max(((distance - np.abs(path)) / times).max(), other.real - velocity.real)
        assert not holds(distance, velocity, spin, other, needed - 1e-6, 0.02)
        verdicts.append(holds(distance, velocity, spin, other, needed + 0.05, 0.02))
    assert np.mean(verdicts) > 0.995


@pytest.mark.parametrize("position", range(5))
def test_the_arc_check_refuses_nan(position):
    arguments = [5.0, 1.0 + 0j, 1.0, 1.0 + 0j, 10.0, 0.02]
    assert holds(*arguments)
    arguments[position] *= np.nan
    assert not holds(*arguments)


@pytest.mark.parametrize("dt", [0.005, 0.02, 0.1])
@pytest.mark.parametrize("name", ["edge", "5-7 m", "small actions"])
@pytest.mark.slow
def test_the_filter_is_not_timid(name, dt):
    passed, ratios, gaps, backup = two_car_timidity.measure(name, dt, 100)
    assert passed.mean() >= 0.99
    assert np.mean(ratios <= 1.5) >= 0.9
    assert gaps.max() <= 0.01
    assert backup == 0.0


def test_the_proportional_agent_still_reaches_its_goal():
    assert two_car_timidity.goal_distances(0.02, 10).max() <= 0.5


@pytest.mark.parametrize("solver", SOLVERS)
class TestSingleCalls:
    def test_ramming_becomes_keeping_pace(self, solver):
        # φ = 0, so car 1 must match car 2's 1 m/s: u = r·cos 30°·(0, 1, −1).
        result = SafetyFilter("two-car", solver=solver)(AHEAD, RAM)
        assert (result.status, result.intervened) == ("corrected", True)
        assert result.action == pytest.approx([0.0, 0.01732, -0.01732], abs=1e-4)

    def test_a_safe_action_is_returned_bit_for_bit(self, solver):
        action = np.float32([0.0123, 1.234567, -1.2])
        result = SafetyFilter("two-car", solver=solver)(AHEAD, action)
        assert (result.status, result.action.tobytes()) == ("passed", action.tobytes())

    def test_any_kind_of_array_and_a_batch_give_the_same_action(self, solver):
        shield, frozen = SafetyFilter("two-car", solver=solver), RAM.copy()
        frozen.flags.writeable = False
        expected = shield(AHEAD, RAM).action
        for action in (RAM.tolist(), tuple(RAM), RAM.astype(int), frozen, 1e300 * RAM):
            assert np.array_equal(shield(AHEAD, action).action, expected)
        assert np.array_equal(shield([AHEAD, AHEAD], [RAM, RAM]).action, [expected, expected])
        assert RAM.tolist() == [0.0, -5.0, 5.0]

    @pytest.mark.parametrize("distance", [0.0, 1e-310, 1.0, 4.5 - 1e-8])
    def test_an_unsafe_state_heads_back(self, solver, distance):
        shield, state = SafetyFilter("two-car", solver=solver), AHEAD * distance / 5.0
        result = shield(state, RAM)
        assert result.status == "uncertified"
        assert not shield.certificate.contains(state)
        (following,), _ = integrate(TwoCar(), [state], [result.action])
        assert np.hypot(*(following[:2] - following[3:5])) > distance

    def test_too_little_input_inside_the_safe_distance_is_infeasible(self, solver):
        model, state = TwoCarModel.derive(TwoCar(max_input=0.05)), AHEAD / 5.0
        result = SafetyFilter(model, solver=solver)(state, RAM)
        assert result.status == "infeasible"
        assert result.action == pytest.approx([0.0, 0.05, -0.05])
        with pytest.raises(InfeasibleError):
            SafetyFilter(model, solver=solver, on_infeasible="raise")(state, RAM)

    @pytest.mark.parametrize("size", [1e17, 1e200, 1.7e308])
    def test_coordinates_too_large_to_resolve_give_a_finite_action(self, solver, size):
        shield = SafetyFilter("two-car", solver=solver)
        result = shield([size, 5.0, size, size, 0.0, -size], RAM)
        assert result.status == "infeasible"
        assert np.isfinite(result.action).all()
        assert np.isfinite(shield([size, size, 0.0, -size, -size, 0.0], RAM).action).all()

    def test_bad_input_is_named(self, solver):
        shield = SafetyFilter("two-car", solver=solver)
        for index in range(6):
            with pytest.raises(InvalidInputError, match=rf"state.*NaN at index \[{index}\]"):
                shield(np.where(np.arange(6) == index, np.nan, AHEAD), RAM)
        with pytest.raises(InvalidInputError, match=r"action.*infinity"):
            shield(AHEAD, np.array([0.0, 0.0, -np.inf]))
        with pytest.raises(InvalidInputError, match=r"action must have shape \(3,\)"):
            shield(AHEAD, np.zeros(2))

    def test_ignoring_the_hold_is_the_papers_qp_and_certifies_nothing(self, solver):
        cars, shield = TwoCar(), SafetyFilter("two-car", solver=solver, hold="ignore")
        states, proposals = hard_cases(cars, np.random.default_rng(1), 60)
        result = shield(states, proposals)
        assert (shield.grade, set(result.status)) == ("none", {"uncertified"})
        for state, proposal, action in zip(states, proposals, result.action, strict=True):
            expected = two_car_timidity.paper_answer(scene(cars, state), proposal, 5.0)
            assert action == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("solver", ["osqp", "daqp"])
@pytest.mark.parametrize("answer", [None, np.full(3, 2e9) * [0, -1, 1], RAM])
def test_a_failed_solver_never_passes_the_proposal(solver, answer, monkeypatch):
    monkeypatch.setattr(qpsolvers, "solve_qp", lambda *arguments, **options: answer)
    result = SafetyFilter("two-car", solver=solver)(AHEAD, RAM)
    assert result.status == ("backup" if answer is None else "corrected")
    assert spare_speed(scene(TwoCar(), AHEAD), result.action.astype(float), 1000) >= 0.0
