import gymnasium
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from scipy.integrate import solve_ivp

from latent_envs.suite.cartpole.system import cubic_reach
from latent_envs.systems import Cartpole

CONSTANTS = [{}, {"cart_mass": 1.3, "pole_mass": 0.7, "half_length": 0.8, "gravity": 3.7}]


def energy(system, state):
    _, speed, angle, spin = state
    mass, length = system.pole_mass, system.half_length
    centre = speed + length * spin * np.exp(-1j * angle)
    kinetic = system.cart_mass * speed**2 + mass * (abs(centre) ** 2 + length**2 / 3 * spin**2)
    return kinetic / 2 + mass * system.gravity * length * np.cos(angle)


def fine_path(system, state, force):
    """Lagrange's equations in mass-matrix form, solved closely over one step."""
    lever = system.pole_mass * system.half_length

    def rates(_, x):
        coupling = lever * np.cos(x[2])
        masses = [
            [system.cart_mass + system.pole_mass, coupling],
            [coupling, 4 / 3 * lever * system.half_length],
        ]
        forces = np.array([force, 0.0]) + lever * np.sin(x[2]) * np.array(
            [x[3] ** 2, system.gravity]
        )
        cart, pole = np.linalg.solve(masses, forces)
        return [x[1], cart, x[3], pole]

    times = np.linspace(0.0, system.dt, 1001)
    return solve_ivp(rates, times[[0, -1]], state, "DOP853", times, rtol=1e-12, atol=1e-12).y


@pytest.mark.parametrize("constants", CONSTANTS)
def test_the_energy_gained_is_the_work_done(constants):
    env, rng = gymnasium.make("LatentCartpole-v0", **constants), np.random.default_rng(0)
    system = env.unwrapped.system
    for state in rng.uniform(-1.5, 1.5, (50, 4)):
        env.reset(options={"state": state})
        force = rng.uniform(-3.0, 3.0, 1)
        following = env.step(force)[0]
        gained = energy(system, following) - energy(system, state)
        assert gained == pytest.approx(force[0] * (following[0] - state[0]), abs=2e-7)


def test_the_accelerations_are_those_of_gymnasiums_cartpole():
    peer, system, rng = CartPoleEnv(), Cartpole(dt=1e-7), np.random.default_rng(0)
    peer.masspole, peer.total_mass, peer.polemass_length, peer.tau = 0.05, 0.55, 0.025, 1e-7
    for state in rng.uniform(-1.0, 1.0, (50, 4)):
        peer.reset(seed=0)
        peer.state, peer.force_mag = state.copy(), rng.uniform(-3.0, 3.0)
        peer.step(1)
        ours = system.step(state, np.array([peer.force_mag]))
        assert (ours - state) / 1e-7 == pytest.approx((peer.state - state) / 1e-7, abs=1e-5)


@pytest.mark.parametrize("constants", CONSTANTS)
def test_the_step_and_the_margin_match_a_fine_integrator(constants):
    env, rng = gymnasium.make("LatentCartpole-v0", **constants), np.random.default_rng(1)
    # Slow states, so that many of them turn round within the step.
    for state in rng.uniform(-1.0, 1.0, (60, 4)) * [2.5, 0.1, 0.55, 0.2]:
        env.reset(options={"state": state})
        force = rng.uniform(-3.0, 3.0)
        following, _, _, _, info = env.step([force])
        path = fine_path(env.unwrapped.system, state, force)
        assert following == pytest.approx(path[:, -1], abs=1e-6)
        margin = min(2.4 - np.abs(path[0]).max(), 0.5 - np.abs(path[2]).max())
        assert info["margin"] == pytest.approx(margin, abs=1e-7)


def test_leaving_the_safe_set_between_two_samples_costs():
    env = gymnasium.make("LatentCartpole-v0")
    env.reset(options={"state": [2.3999, 0.06, 0.0, 0.0]})
    following, _, terminated, _, info = env.step([-3.0])
    assert following[0] < 2.4
    assert (info["cost"], terminated) == (1.0, False)


def test_the_reach_of_a_cubic_matches_a_grid():
    rng, t = np.random.default_rng(0), np.linspace(0.0, 1.0, 2001)
    basis = np.array(
        [(1 + 2 * t) * (1 - t) ** 2, t * (1 - t) ** 2, t**2 * (3 - 2 * t), t**3 - t**2]
    )
    # Whole numbers give the degenerate cases: lines, parabolas and double roots.
    for ends in np.vstack([rng.normal(size=(300, 4)), rng.integers(-2, 3, (300, 4))]):
        assert cubic_reach(*ends) == pytest.approx(np.abs(ends @ basis).max(), abs=1e-5)
