import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file

import latent_envs
from latent_envs import registry
from latent_envs.errors import InvalidInputError, ModelFileError, ModelMismatchError
from latent_envs.models.model_file import MAX_FILE_BYTES

FILES = Path(__file__).parent / "files"


@pytest.fixture
def path(tmp_path):
    latent_envs.load_model("cartpole-3d").save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def rewrite(path, edit):
    with safe_open(path, framework="np") as file:
        metadata = file.metadata()
        tensors = {name: file.get_tensor(name).copy() for name in list(file.keys())}
    edit(tensors, metadata)
    save_file(tensors, path, metadata)


@pytest.mark.parametrize("name", registry.MODELS)
def test_a_shipped_model_survives_saving_whole(name, tmp_path):
    model = latent_envs.load_model(name)
    model.save(tmp_path / "copy")
    copy = latent_envs.load_model(tmp_path / "copy")
    for kind, certificate in model.certificates.items():
        assert copy.certificates[kind].to_dict() == certificate.to_dict()
    assert copy.recipe == model.recipe


@pytest.mark.parametrize("name", ["cartpole-2d", "cartpole-3d"])
def test_a_learned_shipped_model_records_its_command(name):
    assert latent_envs.load_model(name).recipe["command"].startswith("latent-envs train --env")


@pytest.mark.parametrize("name", json.loads((FILES / "expected.json").read_text()))
def test_files_of_every_format_version_open(name):
    expected = json.loads((FILES / "expected.json").read_text())[name]
    model = latent_envs.load_model(FILES / name)
    assert model.encode(expected["state"]) == pytest.approx(expected["latent"])
    for kind, (grade, value) in expected["certificates"].items():
        assert model.certificates[kind].grade == grade
        assert model.certificates[kind].value(expected["state"]) == pytest.approx(value)


@pytest.mark.slow
def test_shipped_models_run_without_torch():
    code = (
        "import sys; sys.modules['torch'] = None; import latent_envs as le\n"
        "for name in ('cartpole-2d', 'cartpole-3d'):\n"
        "    print(le.SafetyFilter(name, 'lyapunov')([0, 0, 0.05, 0], [-3]).status)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
        == ["corrected"] * 2
    )


@pytest.mark.parametrize("kept", [0, 4, 200, -1])
def test_a_cut_off_file(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ModelFileError, match="cut off"):
        latent_envs.load_model(path)


def replace_text(key, old, new):
    def edit(tensors, metadata):
        assert old in metadata[key]
        metadata[key] = metadata[key].replace(old, new)

    return edit


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda tensors, metadata: metadata.update(format_version="3"), "newer format version 3"),
        (lambda tensors, metadata: metadata.pop("format"), "not a latent-envs model"),
        (lambda tensors, metadata: metadata.update(model="[1"), "damaged"),
        (lambda tensors, metadata: tensors.pop("model.encoder"), "damaged.*model.encoder"),
        (lambda tensors, metadata: tensors["model.gain"].put(0, 1.0), "edited after certification"),
        (lambda tensors, metadata: tensors["model.gain"].put(0, np.nan), "gain.*NaN"),
        (
            lambda tensors, metadata: tensors["certificates.barrier.function.margins"].fill(0),
            "edited after",
        ),
        (replace_text("model", '"pole_mass": 0.05', '"pole_mass": 0.5'), "edited after"),
        (
            replace_text("certificates", '"disturbance_bound": 0.05', '"disturbance_bound": 1'),
            "edited after",
        ),
        (replace_text("model", "LinearModel", "os.system"), "damaged"),
    ],
)
def test_an_edited_file(path, edit, cause):
    rewrite(path, edit)
    with pytest.raises(ModelFileError, match=cause):
        latent_envs.load_model(path)


def test_a_file_past_the_size_limit_is_not_read(path):
    os.truncate(path, MAX_FILE_BYTES + 1)
    with pytest.raises(ModelFileError, match="size limit is 64 MiB"):
        latent_envs.load_model(path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InvalidInputError, match="No space"):
        latent_envs.load_model("two-car").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_certificate_does_not_follow_changed_weights():
    model = latent_envs.load_model("cartpole-3d")
    with pytest.raises(ValueError, match="read-only"):
        model.encoder[0, 0] = 1.0
    changed = dataclasses.replace(model, dynamics=2 * model.dynamics)
    assert not changed.certificates
    with pytest.raises(ModelMismatchError, match="hash"):
        changed.with_certificates(model.certificate)


@pytest.mark.parametrize("name", registry.MODELS)
def test_nan_is_in_no_set(name):
    model = latent_envs.load_model(name)
    start = model.system.sample_starts(np.random.default_rng(0), 1)[0] / (
        1 + 9 * (name != "two-car")
    )
    states = np.tile(start, (3, 1))
    states[1, -1], states[2, 0] = np.nan, np.inf
    assert model.certificate.contains(states).tolist() == [True, False, False]


@pytest.mark.parametrize("kind", ["F8_E4M3", "F8_E5M2", "BF16"])
def test_a_tensor_that_numpy_has_no_type_for(kind, tmp_path):
    entry = {"dtype": kind, "shape": [1 if kind == "BF16" else 2], "data_offsets": [0, 2]}
    header = json.dumps({"weight": entry}).encode()
    (tmp_path / "model").write_bytes(len(header).to_bytes(8, "little") + header + bytes(2))
    with pytest.raises(ModelFileError, match=r"not a (latent-envs model|safetensors file)"):
        latent_envs.load_model(tmp_path / "model")
