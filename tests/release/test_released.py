"""A program written against a release runs on this one. Each JSON file here records one release."""

import json
import pkgutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import released_surface as now
from gymnasium.envs.registration import EnvSpec

RECORDS = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """The parameters through which a call that fitted ``old`` would fail or change its meaning."""
    if old is None:
        return []
    placed = [[item[0] for item in items if "POSITIONAL" in item[1]] for items in (old, new)]
    before, after = ({name: rest for name, *rest in items} for items in (old, new))
    moved = [name for at, name in enumerate(placed[0]) if placed[1][at : at + 1] != [name]]
    lost = [
        name
        for name, (_, default) in before.items()
        if name not in after or default not in ("required", after[name][1])
    ]
    needed = [
        name
        for name, (kind, default) in after.items()
        if name not in before and default == "required" and not kind.startswith("VAR")
    ]
    return moved + lost + needed


@pytest.mark.parametrize(
    "new", [lambda b, a, c=1: 0, lambda a, b, c=2: 0, lambda a, b: 0, lambda a, b, c=1, *, d: 0]
)
def test_the_comparison_notices_each_kind_of_break(new):
    old = now.parameters_of(lambda a, b, c=1: 0)
    assert breaks(old, now.parameters_of(new))
    assert not breaks(old, now.parameters_of(lambda a, b=0, c=1, *, d=2: 0))


def test_every_name_keeps_its_signature_and_members(released):
    for name, old in released["names"].items():
        item = pkgutil.resolve_name(name)
        new = now.entry_of(item)
        assert not breaks(old["parameters"], new["parameters"]), name
        assert set(old.get("built_in_bases", ())) <= set(new.get("built_in_bases", ())), name
        for member, parameters in old.get("members", {}).items():
            assert member in new["members"], (name, member)
            assert not breaks(parameters, new["members"][member]), (name, member)


def test_every_object_keeps_its_attributes(released):
    instances = now.instances()
    for key, names in released["attributes"].items():
        assert [name for name in names if not hasattr(instances[key], name)] == [], key


def test_every_flag_keeps_its_default(released):
    flags = now.flags()
    for command, old in released["flags"].items():
        assert old.items() <= flags[command].items()


def test_every_info_key_is_still_given(released):
    stacks = now.all_stacks()
    for key, old in released["info"].items():
        new = now.info_keys(stacks[key])
        assert all(set(old[call]) <= set(new[call]) for call in old), key


def test_stored_specs_build(released):
    stacks = now.all_stacks()
    for key, text in released["specs"].items():
        spec = EnvSpec.from_json(json.dumps(text))
        env = gymnasium.make(spec)
        assert str(env) == str(stacks[key])
        assert now.info_keys(env) == now.info_keys(stacks[key])
        if not spec.additional_wrappers:
            assert gymnasium.make_vec(spec, 2, "vector_entry_point").reset()[0].shape[0] == 2


def test_stored_models_give_the_same_actions(released):
    for name, kinds in released["actions"].items():
        for kind, old in kinds.items():
            new = now.filtered(name, kind)
            assert new["statuses"] == old["statuses"]
            np.testing.assert_allclose(new["actions"], old["actions"], atol=1e-5)
