import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from equation_systems import SYSTEMS

import latent_envs
from latent_envs import SafetyFilter, System, certify, load_model
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.claims import EXISTS, Loop, claims_of
from latent_envs.families.linear.learning.widest import largest_set
from latent_envs.families.linear.search import sample_set
from latent_envs.systems import RegulatedSystem

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    return load_model("cartpole-wide")


def test_the_shipped_set_is_proved_and_half_as_large_again(model):
    assert certify(model, "proved").outcome == "proved"
    states = np.random.default_rng(0).uniform(-1, 1, (20_000, 4)) * [2.4, 8, 0.5, 5]
    ours, old = (x.certificate.contains(states).sum() for x in (model, load_model("cartpole-3d")))
    assert ours > 1.5 * old


def test_a_set_that_is_a_little_too_large_leaves_some_state_no_action(model):
    barrier = model.certificate.function
    barrier = dataclasses.replace(
        barrier, normals=barrier.normals[::16], margins=barrier.margins[::16]
    )
    larger = model.with_certificates(model.certificate.revised(function=barrier))
    claim = claims_of(Loop(larger, larger.certificate))[-1]
    proof = claim.prove(60.0)
    assert (claim.name, proof.status) == (EXISTS, "refuted")
    assert claim(proof.counterexamples)[1].max() < 0.0


def test_the_backup_keeps_the_edge_of_the_set(model):
    # At this rate the usual condition often cannot be met, so the backup has to serve.
    strict = model.with_certificates(model.certificate.revised(rate=1e-3))
    rng, barrier = np.random.default_rng(0), model.certificate.function
    states = sample_set(Loop(model, model.certificate), rng, 1000)
    proposals = rng.choice([-3.0, 3.0], (len(states), 1))
    for subject in (model, strict):
        result = SafetyFilter(subject)(states, proposals)
        assert set(result.status) <= {"passed", "corrected", "backup"}
        for push in (-0.05, 0.05):
            following = model.system.step(states, result.action.astype(float), np.array([push]))
            assert model.certificate.contains(following).all()
    rows = result.status == "backup"
    expected = barrier.backup_rows(model, model.encode(states[rows]))
    assert rows.any()
    assert result.action[rows] == pytest.approx(expected, abs=1e-5)


def test_a_puck_gets_all_the_states_from_which_it_can_stop():
    puck = SimpleNamespace(
        dynamics=np.array([[1.0, 0.1], [0.0, 1.0]]),
        inputs=np.array([[0.005], [0.1]]),
        action_high=np.ones(1),
    )
    limits = np.array([[1.0, 0.0], [0.0, 0.1]])
    normals = largest_set(puck, np.vstack([limits, -limits]), np.zeros((1, 2)))
    for speed in (0.5, 1.0, 1.9):
        edge = np.array([1.0 - speed**2 / 2.0, speed])
        assert 0.998 < (normals @ edge).max() < 1.06


def test_a_system_that_does_not_rest_at_the_origin_is_refused():
    with pytest.raises(InvalidInputError, match="the widest architecture needs"):
        latent_envs.train(System.from_equations(**SYSTEMS["pendulum"]), architecture="widest")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Swing(RegulatedSystem):
    env_id, state_names = "Swing-v0", ("angle", "spin")
    action_size, disturbance_size = 1, 1
    action_limit, start_radius = 2.0, 0.1
    safe_limits = np.array([1.0, np.inf])

    dt: float = 0.1
    disturbance_bound: float = 0.02

    def formula(self, state, action, disturbance):
        (angle, spin), torque = state, action[0] + disturbance[0]
        return angle + self.dt * spin, spin + self.dt * (np.sin(angle) + torque)


def test_another_system_is_trained_and_proved():
    Swing.register()
    certificate = latent_envs.train(Swing(), architecture="widest").certificate
    # From the middle, full braking takes 2 − (1 − cos 1) of energy, so it stops 1.755 rad/s.
    assert certificate.grade == "proved"
    assert certificate.contains([[0.0, 1.5], [0.0, 1.76]]).tolist() == [True, False]
