import dataclasses
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from function_models import integrator, wall
from typer.testing import CliRunner

from latent_envs import Certificate, load_model
from latent_envs.cli import app
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.model import PolytopeBarrier, QuadraticLyapunov
from latent_envs.models import LinearModel, TwoCarModel
from latent_envs.plotting import draw_model, plot_model
from latent_envs.systems import TwoCar

pytestmark = pytest.mark.filterwarnings("error")


def learned_model(states, latents, kind="lyapunov", **changes):
    """z⁺ = 0.9·z under its own controller, with no system, and at rest at x = 100."""
    model = LinearModel(
        action_low=-np.ones(latents),
        action_high=np.ones(latents),
        operating_state=np.full(states, 100.0),
        operating_action=np.zeros(latents),
        gain=0.1 * np.eye(latents),
        encoder=np.eye(latents, states),
        decoder=np.eye(states, latents),
        dynamics=np.eye(latents),
        inputs=np.eye(latents),
    )
    faces = np.vstack([np.eye(latents), -np.eye(latents)])
    functions = {
        "lyapunov": QuadraticLyapunov(np.eye(latents)),
        "barrier": PolytopeBarrier(faces, np.zeros(2 * latents), model.gain),
    }
    fields = {"attractive_level": 0.0, "invariant_level": float(kind == "lyapunov")} | changes
    constants = {"grade": "assumed", "gamma": 0.0, "lipschitz": 1.0, "rate": 0.9}
    return model.with_certificates(
        Certificate(kind=kind, function=functions[kind], **constants, **fields)
    )


def test_the_command_names_the_file_after_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(app, ["plot", "two-car"])
    assert (result.exit_code, result.output) == (0, "wrote two-car.png\n")
    assert matplotlib.image.imread("two-car.png").std() > 0.05
    CliRunner().invoke(app, ["plot", "two-car", "--out", "cars.PDF"])
    assert Path("cars.PDF").read_bytes().startswith(b"%PDF")


def test_the_two_car_figure_shows_the_models_own_constants():
    model = TwoCarModel.derive(TwoCar(safe_distance=2.0), alpha=4.0)
    latent, _, inputs, _ = draw_model(model).axes
    assert [disc.radius for disc in latent.patches] == [2.25, 2.0]
    distances = np.linalg.norm(latent.collections[0].get_segments(), axis=2)
    assert 2.0 <= distances.min() < 2.25
    assert len(inputs.patches) == 3


@pytest.mark.parametrize("name", ["cartpole-2d", "cartpole-3d"])
def test_the_cartpole_has_four_panels_and_its_certificates_levels(name):
    certificate, panels = load_model(name).certificates["lyapunov"], draw_model(name).axes
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in panels]
    assert labels == [("θ", "θ̇"), ("x", "θ"), ("z₁", "z₂"), ("step", "V")]
    runs = [line.get_ydata() for line in panels[3].lines if len(line.get_ydata()) > 2]
    levels = {line.get_ydata()[0] for line in panels[3].lines if len(line.get_ydata()) == 2}
    assert {certificate.attractive_level, certificate.invariant_level} <= levels
    assert name == "cartpole-3d" or certificate.details["direct_bound"] in levels
    assert np.max(runs) <= certificate.invariant_level
    assert np.max(runs, axis=0)[-1] <= certificate.attractive_level


@pytest.mark.parametrize(("states", "latents", "panels"), [(1, 1, 2), (2, 1, 3), (64, 3, 4)])
@pytest.mark.parametrize("kind", ["lyapunov", "barrier"])
def test_a_model_with_no_system_is_drawn_from_its_own_dynamics(states, latents, panels, kind):
    figure = draw_model(learned_model(states, latents, kind))
    assert len(figure.axes) == panels
    assert figure.legends[0].get_texts()[0].get_text().startswith("latent model")
    values = figure.axes[-1].lines[0].get_ydata()
    expected = 0.81 * values[0] if kind == "lyapunov" else 0.1 + 0.9 * values[0]
    assert values[1] == pytest.approx(expected)


def test_a_vacuous_certificate_says_so():
    assert "vacuous" in draw_model(learned_model(2, 2, attractive_level=5.0)).get_suptitle()


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        ("two-car", "old.safetensors", "must end in one of .png"),
        ("two-car", "missing/old.png", "does not exist"),
        ("three-car", "old.png", "no model 'three-car'"),
        (integrator(wall), "old.png", "learned models"),
        (dataclasses.replace(learned_model(2, 2)), "old.png", "certificate"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, model, name, message):
    old = tmp_path / Path(name).name
    old.write_text("kept")
    with pytest.raises(InvalidInputError, match=message):
        plot_model(model, tmp_path / name)
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "kept")
