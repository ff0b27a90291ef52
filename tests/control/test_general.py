"""Nonlinear barriers, Lyapunov functions, margins and held actions in models made of functions."""

import numpy as np
import pytest
import torch
from function_models import integrator, wall
from gymnasium.spaces import Box

from latent_envs import SafetyFilter

pytestmark = pytest.mark.parametrize("solver", ["auto", "osqp", "daqp"])


def test_several_barriers_are_solved_together(solver):
    # u₁ ≤ 0.1 and u₁ + u₂ ≤ 0.3 meet at the answer; one after the other would give (−0.3, 0.6).
    model = integrator(wall, lambda z: 1.2 - z[0] - z[1], wall, size=2)
    result = SafetyFilter(model, solver=solver)([0.9, 0.0], [1.0, 1.0])
    assert result.action == pytest.approx([0.1, 0.2], abs=1e-6)


@pytest.mark.parametrize("sign", [1.0, -1.0], ids=["inside a ball", "outside a ball"])
def test_a_round_barrier_gives_the_radial_projection(solver, sign):
    shield = SafetyFilter(integrator(lambda z: sign * (1.0 - z @ z), size=2), solver=solver)
    rng = np.random.default_rng(0)
    for angle in rng.uniform(-np.pi, np.pi, 10):
        outwards = np.array([np.cos(angle), np.sin(angle)])
        state = outwards * (1.0 - sign * rng.uniform(0.0, 0.1))
        proposal = 0.6 * sign * outwards + rng.uniform(-0.25, 0.25, 2)
        radius, free = np.sqrt(0.1 + 0.9 * state @ state), state + 0.1 * proposal
        result = shield(state, proposal)
        assert result.status == "corrected"
        reached = state + 0.1 * result.action.astype(float)
        assert reached == pytest.approx(free * radius / np.linalg.norm(free), abs=1e-5)
        assert sign * (radius - np.linalg.norm(reached)) >= -1e-15


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("distance", [1e-2, 1e-4])
def test_a_small_allowed_set_far_from_the_proposal(solver, size, distance):
    model = integrator(size=size, lyapunov=lambda z: z @ z, rho=0.81)
    shield, rng = SafetyFilter(model, "lyapunov", solver=solver), np.random.default_rng(size)
    for _ in range(3):
        state, proposal = distance * rng.uniform(-1, 1, size), rng.choice([-1.0, 0.9], size)
        free = state + 0.1 * proposal
        expected = 0.9 * np.linalg.norm(state) * free / np.linalg.norm(free)
        result = shield(state, proposal)
        assert result.status == "corrected"
        assert state + 0.1 * result.action == pytest.approx(expected, abs=0.02 * distance)


@pytest.mark.parametrize(
    ("time", "rho", "expected"), [("discrete", 0.81, -0.5), ("continuous", 1.9, -0.5)]
)
def test_zeros_give_the_min_norm_controller(solver, time, rho, expected):
    # Both rates ask for V⁺ ≤ 0.81·V, so x⁺ = 0.9·x.
    model = integrator(time=time, lyapunov=lambda z: z @ z, rho=rho)
    shield = SafetyFilter(model, "lyapunov", solver=solver)
    assert shield([0.5], [0.0]).action == pytest.approx([expected], abs=1e-6)
    assert shield([0.0], [0.0]).status == "passed"
    assert shield([5.0], [0.0]).status == "infeasible"


def test_a_vacuous_lyapunov_certificate_certifies_nothing(solver):
    model = integrator(lyapunov=lambda z: z @ z, rho=0.9, gamma=0.5, invariant_level=1.0)
    assert SafetyFilter(model, "lyapunov", solver=solver)([0.5], [-1.0]).status == "uncertified"


@pytest.mark.parametrize(("time", "gamma"), [("discrete", 0.02), ("continuous", 0.2)])
def test_the_margin_absorbs_the_worst_model_error(solver, time, gamma):
    model = integrator(lambda z: 3.0 * wall(z), time=time, gamma=gamma, lipschitz=3.0)
    shield, state = SafetyFilter(model, solver=solver), np.array([0.99])
    for _ in range(40):
        result = shield(state, [1.0])
        state = state + 0.1 * result.action.astype(float) + 0.02
        assert result.status == "corrected"
        assert state[0] <= 1.0
    assert state[0] == pytest.approx(1.0 - 0.01 * 0.9**40, abs=1e-6)


def test_a_barrier_that_is_undefined_past_the_edge(solver):
    shield = SafetyFilter(integrator(lambda z: np.sqrt(wall(z))), solver=solver)
    result = shield([0.95], [1.0])
    assert result.status == "corrected"
    assert result.action == pytest.approx([0.05 * 0.19 / 0.1], abs=1e-5)


def test_a_barrier_with_a_corner(solver):
    shield = SafetyFilter(integrator(lambda z: 1.0 - np.abs(z).max(), size=2), solver=solver)
    result = shield([0.9, 0.9], [1.0, 0.8])
    assert result.action.max() <= 0.1
    assert result.action == pytest.approx([0.1, 0.1], abs=0.01)


def test_a_held_action_is_checked_along_its_path(solver):
    # ẍ = u at rest: ḣ = 0 whatever u is, and only h(τ) = h − uτ²/2 ≥ (1 − τ)·h limits it.
    model = integrator(
        wall,
        time="continuous",
        drift=lambda z: [z[1], 0.0],
        input_matrix=lambda z: [[0.0], [1.0]],
    )
    result = SafetyFilter(model, solver=solver)([0.99, 0.0], [1.0])
    assert (result.action[0], result.status) == (pytest.approx(0.2, abs=1e-6), "corrected")
    unheld = SafetyFilter(model, solver=solver, hold="ignore")
    assert (unheld.grade, unheld([0.99, 0.0], [1.0]).status) == ("none", "uncertified")


def test_the_context_reaches_the_dynamics(solver):
    model = integrator(
        wall,
        encode=lambda x: x[:1],
        context=lambda x: x[1],
        drift=lambda z, wind: z + 0.1 * wind,
        input_matrix=lambda z, wind: [[0.1]],
    )
    actions = SafetyFilter(model, solver=solver)([[0.9, 0.5], [0.9, -0.5]], [[1.0], [1.0]]).action
    assert actions[:, 0] == pytest.approx([-0.4, 0.6], abs=1e-6)


@pytest.mark.parametrize("limit", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_actions_units_do_not_matter(solver, limit, dtype):
    box = Box(-limit, limit, (1,), dtype)
    model = integrator(wall, action_space=box, input_matrix=lambda z: [[0.1 / limit]])
    result = SafetyFilter(model, solver=solver)([0.9], [limit])
    assert (result.status, result.action.dtype) == ("corrected", dtype)
    assert result.action[0] / limit == pytest.approx(0.1, abs=1e-4)


def linear(weight, bias):
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, weight)
    torch.nn.init.constant_(layer.bias, bias)
    return layer


class Casting(torch.nn.Sequential):
    def forward(self, z):
        return super().forward(z.float())


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize(
    ("barrier", "tolerance"),
    [
        (torch.nn.Sequential(linear(-1.0, 1.0), torch.nn.Dropout(0.5)), 1e-7),
        (Casting(linear(-1.0, 1.0)), 1e-4),
        (lambda z: float(np.float32(1.0) - np.float32(z[0])), 1e-4),
    ],
    ids=["dropout", "casts its input", "float32 function"],
)
def test_torch_modules_and_float32_functions_as_parts(solver, time, barrier, tolerance):
    model = integrator(barrier, time=time, encode=linear(2.0, 0.0))
    result = SafetyFilter(model, solver=solver)([0.45], [1.0])
    assert result.status == "corrected"
    assert result.action == pytest.approx([0.1], abs=tolerance)


@pytest.mark.parametrize("kind", ["barrier", "lyapunov"])
def test_every_solver_keeps_the_cartpole_in_its_certified_set(solver, kind):
    shield, rng = SafetyFilter("cartpole-3d", kind, solver=solver), np.random.default_rng(0)
    states = rng.uniform(-1.0, 1.0, (20_000, 4)) * [2.4, 3.0, 0.5, 3.0]
    states = states[shield.certificate.contains(states)][:100]
    proposals = rng.choice([-3.0, 3.0], (100, 1))
    result = shield(states, proposals)
    assert "corrected" in result.status
    assert set(result.status) <= {"passed", "corrected", "backup"}
    assert shield.certificate.contains(shield.model.system.step(states, result.action)).all()
    compiled = SafetyFilter("cartpole-3d", kind)(states, proposals)
    assert result.action == pytest.approx(compiled.action, abs=1e-3)
