import json
from functools import partial

import pytest
from commands import run_command

import latent_envs

pytestmark = pytest.mark.slow


@pytest.fixture
def certify(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return partial(run_command, "certify")


def test_json_holds_the_fields_of_each_certificate(certify, tmp_path):
    assert (
        certify("cartpole-3d", "--method", "sampled", "--samples", "2000", "--json", "c.json") == 0
    )
    report = json.loads((tmp_path / "c.json").read_text())
    assert (report["kind"], report["grade"], report["holds"]) == ("barrier", "sampled", True)
    assert report["gamma"] == latent_envs.load_model().certificate.gamma
    assert report["certificates"]["lyapunov"]["invariant_level"] == 1.0


def test_a_false_certificate_exits_with_one_and_saves_nothing(certify, tmp_path, capsys):
    model = latent_envs.load_model()
    bold = model.certificate.revised(grade="proved", gamma=model.certificate.gamma / 2)
    model.with_certificates(bold).save(tmp_path / "bold")
    assert certify("bold", "--json", "c.json", "--out", "new") == 1
    assert "REFUTED" in capsys.readouterr().out
    report = json.loads((tmp_path / "c.json").read_text())
    assert (report["grade"], len(report["counterexample"])) == ("assumed", 6)
    assert not (tmp_path / "new").exists()


def test_a_proof_raises_the_saved_grade(certify, tmp_path):
    model = latent_envs.load_model()
    model.with_certificates(model.certificate.revised()).save(tmp_path / "modest")
    assert certify("modest", "--method", "proved", "--out", "modest") == 0
    assert latent_envs.load_model(tmp_path / "modest").certificate.grade == "proved"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["nothing"], "not a file"),
        (["two-car", "--method", "guess"], "method must be one of"),
        (["two-car", "--kind", "lyapunov"], "no 'lyapunov' certificate"),
        (["two-car", "--json", "no/c.json"], "does not exist"),
        (["two-car", "--method", "conformal", "--episodes", "5"], "at least 19 episodes"),
    ],
)
def test_bad_input_is_named(certify, capsys, words, cause):
    assert certify(*words) == 2
    assert cause in capsys.readouterr().err
