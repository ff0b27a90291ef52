"""``train`` on equations with a sensor error and a delay, judged on the true state."""

import dataclasses
import re

import numpy as np
import pytest
from gymnasium.spaces import Box
from sensed_equations import conspiracy, pendulum, run

import latent_envs
from latent_envs import SafetyFilter, System
from latent_envs.errors import InvalidInputError, ModelMismatchError, TrainingError
from latent_envs.systems.sensing import Sensing
from latent_envs.tasks.tolerance import largest_that_works
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    return latent_envs.train(pendulum().with_sensing(sensor_error=0.005, delay=2), effort=0.5)


def rail(**sensing):
    """x⁺ = x + 0.1·u, with a second coordinate on which nothing depends."""
    return System.from_equations(
        lambda x, u: [x[0] + 0.1 * u[0], x[1] + 1.0],
        dt=0.1,
        time="discrete",
        action_space=Box(-1, 1, (1,)),
        safe={0: (-1.0, 1.0)},
        starts=([-0.1, 0.0], [0.1, 0.0]),
        **sensing,
    )


def test_it_is_proved_and_no_conspiracy_breaks_it(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    loaded = latent_envs.load_model(tmp_path / "model.safetensors")
    assert loaded.certificate.grade == latent_envs.certify(loaded).outcome == "proved"
    assert latent_envs.certify(loaded, "sampled", samples=2000).holds
    unsafe, uncertified, least, _ = run(loaded, "mixed", 10, steps=200, **conspiracy(model))
    assert (unsafe, uncertified) == (0, 0)
    assert 0.0 < least < 0.08
    assert run(loaded, "lqr", 4, steps=50)[3] == 0.0


@pytest.mark.parametrize("solver", ["auto", "daqp"])
def test_every_true_state_behind_a_certified_measurement_stays_safe(model, solver):
    rng, system, shield = np.random.default_rng(0), model.system, SafetyFilter(model, solver=solver)
    rays = rng.normal(size=(20_000, 4)) * [0.2, 1.0, 3.0, 3.0]
    edge = (
        model.operating_state
        + rays / (1.0 - model.certificate.value(model.operating_state + rays))[:, None]
    )
    edge = edge[model.certificate.contains(edge)][: 1000 if solver == "auto" else 8]
    seen, pending = edge[:, :2], edge[:, 2:, None]
    sides = rng.choice([-1.0, 1.0], (len(edge), 1))
    states = seen + 0.005 * sides
    assert len(edge) >= 8
    for _ in range(25):
        sent = shield(seen, 9.0 * sides, pending=pending).action
        states = system.step(states, pending[:, 0], 0.1 * sides)
        seen, pending = states - 0.005 * sides, np.hstack([pending[:, 1:], sent[:, None]])
        assert (system.margin(states) > 0.0).all()


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("margins", lambda value: 0.9 * value),
        ("true_margins", lambda value: 0.5 * value),
        ("inner", lambda value: value**0),
        ("outer", lambda value: value**0),
        ("outer", lambda value: 1.1 * value),
        ("backup_gain", lambda value: 0.5 * value),
    ],
)
def test_a_barrier_that_claims_more_is_refuted(model, field, change):
    barrier = model.certificate.function
    bolder = dataclasses.replace(barrier, **{field: change(getattr(barrier, field))})
    edited = model.with_certificates(model.certificate.revised(function=bolder))
    assert latent_envs.certify(edited, "proved").outcome == "refuted"


def test_it_covers_its_own_delay_and_smaller_errors_only(model):
    system = model.system
    assert LatentCBFFilter(system.make_env(sensor_error=0), model).certificate.grade == "proved"
    for change in ({"sensor_error": [0.005, 0.006]}, {"delay": 1}, {"delay": 3}):
        with pytest.raises(ModelMismatchError, match="the model is for"):
            LatentCBFFilter(system.make_env(**change), model)
    relabelled = dataclasses.replace(model, system=system.with_sensing(sensor_error=0.006))
    verdict = latent_envs.certify(
        relabelled.with_certificates(model.certificate.revised()), "proved"
    )
    assert verdict.outcome == "refuted"


def test_the_monitor_flags_a_push_beyond_the_bound(model):
    env = model.system.make_env(disturbance=lambda state, rng: [2.0])
    env = CertifiedSetMonitor(env, model)
    assert env.reset(seed=0)[1]["certified"]
    assert not env.step(model.operating_action)[-1]["certified"]


def test_a_delay_alone_costs_the_rail_nothing():
    model = latent_envs.train(rail(delay=3), effort=0.2)
    shield, far = SafetyFilter(model), 1e7
    # The actions in flight take x from 0.65 to 0.95, so the next may add under 0.05 to that.
    result = shield([0.65, far], [1.0], pending=np.ones((3, 1)))
    assert (result.status, 0.4 < result.action[0] < 0.5) == ("corrected", True)
    assert not model.certificate.contains([0.75, far], pending=np.ones((3, 1)))


def test_too_large_an_error_is_refused_with_one_that_works():
    with pytest.raises(TrainingError, match=r"sensor_error=0\.6 is too large") as caught:
        latent_envs.train(rail(sensor_error=0.6), effort=0.2)
    largest = float(re.search(r"work is sensor_error=([\d.]+)$", str(caught.value))[1])
    # No filter can do with an error of 0.45: a start may then be measured within it of the edge.
    assert 0.1 < largest < 0.45
    assert latent_envs.train(rail(sensor_error=largest), effort=0.2).certificate.grade == "proved"


def test_the_search_for_what_works_lowers_each_in_turn():
    def works(sensing):
        return sum(sensing.error) + 0.1 * sensing.delay <= 1.0

    assert largest_that_works(Sensing((0.75,), 5), works, 1.01) == [
        Sensing((0.5,), 5),
        Sensing((0.75,), 2),
    ]
    assert largest_that_works(Sensing((3.0,), 50), works, 1.01) == [
        Sensing((1.0,)),
        Sensing((), 10),
    ]


def test_a_proof_is_not_swapped_for_samples_in_silence():
    with pytest.raises(InvalidInputError, match="a proof needs"):
        latent_envs.train(rail(delay=1), architecture="linear", prove=True)
    assert latent_envs.train(rail(delay=1), prove=False, effort=0.2).certificate.grade == "sampled"


@pytest.mark.parametrize("delay", [0, 1])
def test_an_input_that_multiplies_the_state_gets_a_narrower_backup(delay):
    """Under full thrust, the tilt drives the speed twice as hard as at rest, or not at all."""
    system = System.from_equations(
        lambda x, u: [x[0] + 0.1 * u[0] * x[1], x[1] + 0.1 * u[1]],
        dt=0.1,
        time="discrete",
        action_space=Box(np.float32([0, -3]), np.float32([2, 3])),
        safe={0: (-1.0, 1.0), 1: (-1.0, 1.0)},
        starts=([-0.1, -0.1], [0.1, 0.1]),
        sensor_error=0.01,
        delay=delay,
    )
    model = latent_envs.train(system, effort=0.3)
    assert latent_envs.certify(model).outcome == "proved"
    assert run(model, "slamming", 10, steps=200, sensor_noise="extreme")[:2] == (0, 0)
    full = SafetyFilter(model)([0, 0], [2, 0], pending=[[1, 0]] * delay).action[0]
    assert full == pytest.approx(1.3 if delay else 2.0, abs=1e-3)
    if not delay:
        barrier = model.certificate.function
        wide = dataclasses.replace(barrier, backup_box=np.array(system.action_bounds))
        edited = model.with_certificates(model.certificate.revised(function=wide))
        assert "error under the backup" in latent_envs.certify(edited, "proved").reason
