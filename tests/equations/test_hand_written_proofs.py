import gymnasium
import numpy as np
import pytest
from equation_systems import around
from function_models import integrator, wall
from gymnasium.spaces import Box
from gymnasium.wrappers import TransformAction
from hand_written import CASES, build
from own_equations import attack, true_path
from traced_functions import FUNCTIONS, POINTS, graph_of

from latent_envs import LatentModel, SafetyFilter, System, certify, load_model
from latent_envs.errors import InvalidInputError, ModelMismatchError, WrapperOrderError
from latent_envs.prover import prove
from latent_envs.tracing.calculus import jacobian
from latent_envs.tracing.slopes import steepest_slopes
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter

pytestmark = pytest.mark.slow


def line(equations=lambda x, u: u, **changes):
    options = {"dt": 0.1, "action_space": Box(-1, 1, (1,)), "starts": around([0], 0.1)}
    return System.from_equations(equations, **options | {"safe": {0: (-1, 1)}} | changes)


def between_walls(time="continuous", **changes):
    return integrator(wall, lambda z: 1.0 + z[0], time=time, **changes)


@pytest.mark.parametrize("name", CASES)
def test_a_true_model_is_proved_saved_and_survives_attack(name, tmp_path):
    model, system = build(name)
    certify(model, "proved", env=system).apply_to(model).save(tmp_path / "model.safetensors")
    loaded = load_model(tmp_path / "model.safetensors")
    assert (loaded.certificate.grade, loaded.certificate.conditional) == ("proved", False)
    assert name != "arena" or certify(loaded, "proved").outcome == "proved"
    reached, uncovered = attack(CASES[name]()[0], loaded, steps=30, count=2)
    assert (uncovered, max(reached.values()) <= 1.0) == (0, True)
    env = CertifiedSetMonitor(LatentCBFFilter(system.make_env(disturbance="random"), loaded))
    env.reset(seed=0)
    assert all(env.step(env.action_space.high)[4]["certified"] for _ in range(60))


@pytest.mark.parametrize("name", ["arena", "walls"])
def test_false_claims_are_refuted_at_states_that_show_it(name):
    (model, system), spec = build(name), CASES[name]()[0]
    larger = build(name, 1.2)[0]
    verdict = certify(larger, "proved", env=system)
    state = verdict.counterexample
    assert (verdict.outcome, verdict.apply_to(larger).certificate.grade) == ("refuted", "assumed")
    assert larger.certificate.value(state) > -1e-7
    assert system.margin(state) < 0.0

    half = model.certificate.gamma / 2.0
    verdict = certify(build(name, gamma=half)[0], "proved", env=system)
    state, action, push = np.split(verdict.counterexample, [2, 2 + system.action_size])
    assert "error" in verdict.reason
    assert model.conjugacy_error(state, action, true_path(spec, state, action, push)[-1]) > half

    gentler = build(name, lipschitz=model.certificate.lipschitz / 2.0)[0]
    assert certify(gentler, "proved", env=system).reason.endswith("slope is above L")


def test_a_state_with_no_safe_action_is_found():
    # Beyond 0.5, ẋ = 2x + u outruns any action.
    model = between_walls(drift=lambda z: 2.0 * z, gamma=0.01)
    verdict = certify(model, "proved", env=line(lambda x, u: 2.0 * x + u))
    assert (verdict.outcome, "some action" in verdict.reason) == ("refuted", True)
    assert abs(verdict.counterexample[0]) > 0.5


def test_an_error_in_a_narrow_place_is_never_proved():
    system = line(lambda x, u: u + 0.5 * np.exp(-(((x - 0.3) / 1e-6) ** 2)), substeps=8)
    assert not certify(between_walls(gamma=0.01), "proved", env=system, seconds=1).holds


def test_an_error_that_cancels_by_the_end_of_the_step_counts():
    # The clock is 0 when a step starts, and the sine's mean over the step is 0.
    system = line(
        lambda x, u: [u[0] + 0.2 * np.sin(20.0 * np.pi * x[1]), 1.0],
        starts=around([0, 0], 0.1),
        substeps=16,
    )
    model = between_walls(encode=lambda x: x[:1], gamma=0.05)
    assert certify(model, "proved", env=system).reason.endswith("error is at most γ")


def test_a_discrete_model_must_leave_room_for_the_path_between_samples():
    system = line(lambda x, u: [x[1], u[0]], starts=around([0, 0], 0.1))
    model = LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: [z[0] + 0.1 * z[1], z[1]],
        input_matrix=lambda z: [[0.005], [0.1]],
        barriers=[wall, lambda z: 1 + z[0], lambda z: 1 - z[1], lambda z: 1 + z[1]],
        action_space=Box(-1, 1, (1,)),
        gamma=1e-6,
    )
    assert certify(model, "proved", env=system).reason.endswith("safe between its samples")


def test_a_set_with_no_end_is_proved_within_a_domain():
    model, system = integrator(wall, time="continuous"), line(safe={0: (None, 1)})
    found = certify(model, "proved", env=system.make_env()).certificate
    assert (found.grade, found.conditional, found.contains([-6.0])) == ("proved", True, False)
    wider = certify(model, "proved", env=system, domain=([-50], [2])).apply_to(model)
    assert [SafetyFilter(wider)([x], [0.0]).status for x in (-49, -51)] == ["passed", "uncertified"]
    boast = wider.with_certificates(wider.certificate.revised(conditional=False))
    assert certify(boast, "proved").outcome == "refuted"


def test_a_domain_cannot_hide_that_the_set_is_too_large():
    model = integrator(lambda z: 1.2 - abs(z[0]), time="continuous")
    verdict = certify(model, "proved", env=line(), domain=([-1], [1]))
    assert (verdict.outcome, abs(verdict.counterexample[0]) > 1.0) == ("refuted", True)


def test_the_proved_model_is_frozen_and_bound_to_its_system():
    place = np.ones(1)
    model = integrator(lambda z: place[0] - abs(z[0]), time="continuous", gamma=0.01)
    verdict = certify(model, "proved", env=line())
    proved = verdict.apply_to(model)
    place[0] = 2.0
    assert (proved.certificate.grade, proved.certificate.contains([1.5])) == ("proved", False)
    with pytest.raises(ModelMismatchError, match="another model"):
        verdict.apply_to(model)
    with pytest.raises(ModelMismatchError, match="equation differs"):
        LatentCBFFilter(line(lambda x, u: 2.0 * u).make_env(), proved)
    assert certify(proved, "proved", env=line(lambda x, u: 2.0 * u)).outcome == "refuted"


def test_what_a_proof_cannot_cover_is_refused():
    model, env = between_walls(), line().make_env()
    with pytest.raises((WrapperOrderError, ModelMismatchError)):
        certify(model, "proved", env=TransformAction(env, lambda u: 2.0 * u, env.action_space))
    cases = {
        "needs the equations": (model, {}),
        "true system": (model, {"env": gymnasium.make("MountainCarContinuous-v0")}),
        "dt": (model, {"env": line(dt=0.2)}),
        "cannot allow for": (model, {"env": line(sensor_error=0.1)}),
        "np.floor": (integrator(lambda z: np.floor(z[0])), {"env": env}),
        "only the barriers": (integrator(lyapunov=lambda z: z @ z), {"env": env}),
        "corners": (model, {"env": env, "domain": ([1], [0])}),
        "only for the proof": ("cartpole-3d", {"domain": around(np.zeros(4), 1)}),
    }
    for message, (subject, options) in cases.items():
        with pytest.raises(InvalidInputError, match=message):
            certify(subject, "proved", **options)


def test_the_backup_serves_where_the_search_fails(monkeypatch):
    model, system = build("corridor")
    proved = certify(model, "proved", env=system).apply_to(model)
    monkeypatch.setattr("latent_envs.control.general.project", lambda *_: None)
    monkeypatch.setattr("latent_envs.control.general.GeneralRule._least_violation", None)
    result = SafetyFilter(proved, solver="daqp")([0.9], [1.0])
    assert (result.status, result.action) == ("backup", pytest.approx([0.1], abs=1e-5))


def test_a_guard_excuses_only_where_it_is_negative():
    def claim(edge, v):
        return [v[0] - edge], [1.0 + np.sqrt(v[0])]

    for edge, status in ((0.1, "proved"), (-0.1, "unknown")):
        guards = [lambda v, edge=edge: v[0] - edge]
        assert prove(lambda v, e=edge: claim(e, v), [-1], [1], 1, guards=guards).status == status


@pytest.mark.parametrize("name", FUNCTIONS)
def test_slopes_from_a_graphs_form_are_never_too_low(name):
    graph = graph_of(name)
    seen = np.linalg.norm(jacobian(graph, 3)(POINTS).reshape(len(POINTS), -1, 3), axis=2)
    assert (seen <= np.array(steepest_slopes(graph)) * (1.0 + 1e-12)).all()
