"""The two cars' derived filter under a sensor error and a delay, judged on the true state."""

import dataclasses
import re

import gymnasium
import numpy as np
import pytest
from sensed_two_car import SENSINGS, misleading, run
from two_car_reference import integrate, states_at

import latent_envs
from latent_envs import SafetyFilter
from latent_envs.errors import InvalidInputError, ModelMismatchError, NoGuaranteeError
from latent_envs.models import TwoCarModel
from latent_envs.suite.two_car.foresight import stays_clear
from latent_envs.systems import TwoCar
from latent_envs.wrappers import LatentCBFFilter

CARS = "LatentTwoCar-v0"
ONLY_HEADINGS = {"sensor_error": [0, 0, 0.1, 0, 0, 0.3], "delay": 2}


def derived(**arguments):
    return TwoCarModel.derive(TwoCar.from_constants(**arguments))


@pytest.mark.parametrize("sensing", SENSINGS)
def test_the_attacker_never_wins(sensing):
    found = run("adversarial", 8, steps=150, sensor_noise=misleading, **sensing)
    assert (found.grade, found.unsafe, found.uncertified) == ("proved", 0, 0)


@pytest.mark.parametrize("sensing", SENSINGS)
def test_the_proportional_agent_comes_close_and_gets_to_its_goal(sensing):
    found = run("proportional", 4, sensor_noise=misleading, **sensing)
    assert 4.5 <= found.closest < 5.2
    assert (found.uncertified, found.farthest_end < 0.5) == (0, True)


def least_margins(cars, shield, count=3000, steps=6):
    """From any state and actions in flight that the filter covers once, however narrowly."""
    rng, delay, bounds = np.random.default_rng(0), cars.sensing.delay, cars.sensing.bounds(6)

    def wheels(*shape):
        return rng.uniform(-5, 5, (*shape, 3)) * 10.0 ** rng.uniform(-2.5, 0, (*shape, 1))

    states = states_at(rng, 4.4 + 3.0 * rng.random(count) ** 3)
    pending = wheels(count, delay)
    pending -= pending.mean(axis=2, keepdims=True) * (rng.random((count, 1, 1)) < 0.7)
    pending, least = np.clip(pending, -5, 5), np.full(count, np.inf)
    for step in range(steps + delay):
        errors = np.array([misleading(state, rng) for state in states])
        errors[:, 2] = rng.normal(0.0, 1e9, len(states))
        seen = states + np.clip(errors, -bounds, bounds)
        # The filter's own backup is slow, so propose to head for car 2 too.
        towards = 100.0 * (states[:, 3:5] - states[:, :2]) @ [1, 1j]
        aimed = cars.inputs_for(states, towards * np.exp(1j * rng.normal(size=len(states))), 0.0)
        proposals = np.where(rng.random((len(states), 1)) < 0.5, aimed, wheels(len(states)))
        known = pending if shield.model.memory else None
        result = shield(seen, proposals, pending=known)
        queue = np.concatenate([pending, result.action[:, None]], axis=1)
        if step == 0:
            covered = ~np.isin(result.status, ("uncertified", "infeasible"))
            assert 0.2 < covered.mean() < 0.9
            states, queue, least = states[covered], queue[covered], least[covered]
        states, distances = integrate(cars, states, queue[:, 0], substeps=200)
        pending, least = queue[:, 1:], np.minimum(least, distances - 4.5)
    return least


@pytest.mark.slow
@pytest.mark.parametrize("sensing", [*SENSINGS, ONLY_HEADINGS])
def test_one_covered_step_keeps_the_true_cars_apart_from_then_on(sensing):
    model = derived(**sensing)
    assert -1e-6 < least_margins(model.system, SafetyFilter(model), 1200).min() < 0.05


@pytest.mark.slow
def test_that_attack_beats_a_model_for_half_the_error():
    cars = TwoCar.from_constants(sensor_error=0.05, delay=3)
    shield = SafetyFilter(derived(sensor_error=0.025, delay=3))
    assert least_margins(cars, shield, 1200).min() < -0.01


def test_the_test_of_an_arc_agrees_with_a_fine_grid():
    rng, times = np.random.default_rng(1), np.linspace(0.0, 0.02, 4001)
    for _ in range(200):
        velocity, spin = complex(*rng.normal(0, 150, 2)), rng.normal(0, 400)
        path = 6.0 + velocity * np.expm1(1j * spin * times) / (1j * spin) - 1j * times
        least = (np.abs(path) - 20.0 * times).min()
        found = [
            stays_clear(6.0 + 0j, velocity, spin, -1j, least + gap, 20.0, 0.02)
            for gap in (-1e-4, 1e-9)
        ]
        assert found == [True, False]


@pytest.mark.parametrize("solver", ["osqp", "daqp"])
def test_each_solver_gives_about_the_same_action(solver):
    model, state = derived(sensor_error=0.05), [6.0, 0, 0.3, 0, 0, 0]
    results = [SafetyFilter(model, solver=name)(state, [0, -1, 1]) for name in ("auto", solver)]
    assert results[0].status == results[1].status == "corrected"
    assert results[0].action == pytest.approx(results[1].action, abs=1e-4)


def test_a_measurement_is_certified_only_if_every_state_near_it_is_safe():
    edge = 4.5 + 2.0 * np.sqrt(2.0) * 0.05
    shield = SafetyFilter(derived(sensor_error=0.05))
    for gap, status in ((1e-6, "corrected"), (-1e-6, "uncertified")):
        assert shield([edge + gap, 0, 0, 0, 0, 0], np.zeros(3)).status == status


def test_the_actions_in_flight_are_needed_and_heeded():
    model, state = derived(delay=2), np.array([7.0, 0, 0, 0, 0, np.pi])
    shield, resting, ramming = SafetyFilter(model), np.zeros((2, 3)), [[0, -5, 5], [0, 0, 0]]
    assert shield(state, np.zeros(3), pending=resting).status == "passed"
    assert shield(state, np.zeros(3), pending=ramming).status in ("uncertified", "infeasible")
    assert model.certificate.contains([state] * 2, pending=[resting, ramming]).tolist() == [1, 0]
    for call in (lambda: shield(state, np.zeros(3)), lambda: model.certificate.contains(state)):
        with pytest.raises(InvalidInputError, match="pass pending="):
            call()
    for bad, cause in ((resting[:1], r"shape \(2, 3\)"), (resting + np.nan, "pending.*NaN")):
        with pytest.raises(InvalidInputError, match=cause):
            shield(state, np.zeros(3), pending=bad)
    with pytest.raises(InvalidInputError, match="for no delay"):
        SafetyFilter("two-car")(state, np.zeros(3), pending=resting)


def test_a_model_is_kept_where_it_covers_more_and_derived_again_elsewhere():
    model = derived(sensor_error=0.05, delay=1)
    for error, delay, kept in ((0.02, 1, True), (0.06, 1, False), (0.05, 0, False)):
        env = gymnasium.make(CARS, sensor_error=error, delay=delay)
        bound = LatentCBFFilter(env, model).model
        assert bound.system == (model.system if kept else env.unwrapped.system)
        assert bound.certificate.grade == "proved"


def test_files_and_certify(tmp_path):
    derived(**SENSINGS[2]).save(tmp_path / "cars.safetensors")
    model = latent_envs.load_model(tmp_path / "cars.safetensors")
    assert latent_envs.certify(model).outcome == "proved"
    bounded = latent_envs.certify(model, "conformal", episodes=20, horizon=30).apply_to(model)
    for noise, kept in (("uniform", True), ("extreme", False)):
        shown = LatentCBFFilter(model.system.make_env(sensor_noise=noise), bounded).certificate
        assert (shown.grade, shown.conformal is not None) == ("proved", kept)
    with pytest.raises(ModelMismatchError, match="cannot vouch"):
        latent_envs.certify(model, "sampled", env=gymnasium.make(CARS, delay=3))
    exact = latent_envs.load_model("two-car").certificate.revised()
    with pytest.raises(InvalidInputError, match="only the barrier"):
        SafetyFilter(dataclasses.replace(model).with_certificates(exact))


def test_too_much_is_refused_with_the_largest_that_works():
    # A start has 1.5 m: twice 2√2·e must fit in that, and so must 2 m/s for k·0.02 s.
    with pytest.raises(NoGuaranteeError, match=r"work is sensor_error=0\.26$"):
        derived(sensor_error=1.0)
    with pytest.raises(NoGuaranteeError, match=r"work is delay=37$"):
        LatentCBFFilter(gymnasium.make(CARS, delay=100))
    with pytest.raises(NoGuaranteeError) as caught:
        derived(sensor_error=0.1, delay=12)
    offers = re.findall(r"sensor_error=([\d.]+) and delay=(\d+)", str(caught.value))[1:]
    assert len(offers) == 2
    for error, delay in offers:
        assert derived(sensor_error=float(error), delay=int(delay)).certificate.grade == "proved"
