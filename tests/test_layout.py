"""What import-linter cannot see of the package's layout."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def module_of(path):
    parts = [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__"]
    return ".".join(parts if parts[0] == "latent_envs" else ["latent_envs", *parts])


TREES = {
    module_of(path): ast.parse(path.read_bytes())
    for folder in ("latent_envs", "wrappers", "agents")
    for path in (ROOT / folder).rglob("*.py")
}
# The packages' tables of names, and the modules that only stored specs use.
TABLES = {name for name, tree in TREES.items() if "__all__" in ast.unparse(tree).split()}


def imports_of(name):
    return [
        (node.module, alias.name)
        for node in ast.walk(TREES[name])
        if isinstance(node, ast.ImportFrom) and node.module.startswith("latent_envs")
        for alias in node.names
    ]


def source_of(module, name):
    """The module that an import ends at, through any tables."""
    if f"{module}.{name}" in TREES:
        return f"{module}.{name}"
    if module in TABLES:
        return source_of(*next(item for item in imports_of(module) if item[1] == name))
    return module


def nodes_by_module(kind):
    return [
        (name, node)
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, kind)
    ]


def test_no_import_goes_round_in_a_circle():
    graph = {
        name: {source_of(*item) for item in imports_of(name)} for name in TREES.keys() - TABLES
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 100


def test_no_name_is_fetched_from_above_through_a_table():
    for name in TREES.keys() - TABLES:
        for module, item in imports_of(name):
            assert source_of(module, item).startswith(module), (name, module, item)


def test_generic_code_names_no_system_and_no_familys_class():
    specific = re.compile(r"(?i:two_?-?car|cartpole)|(Linear|Neural|Function|Recovery)Model")
    generic = {name for name in TREES.keys() - TABLES if not re.search("suite|families", name)}
    for kind, field in ((ast.Name, "id"), (ast.Attribute, "attr"), (ast.Constant, "value")):
        for name, node in nodes_by_module(kind):
            text = str(getattr(node, field))
            # A docstring's example has to run on something.
            assert name not in generic or ">>>" in text or not specific.search(text), (name, text)


def test_one_module_gives_grades_to_certificates():
    givers = {
        name
        for name, node in nodes_by_module(ast.Call)
        if any(keyword.arg == "grade" for keyword in node.keywords)
    }
    # The benchmark's rows copy a grade.
    assert givers == {"latent_envs.models.grading", "latent_envs.benchmark.plan"}


@pytest.mark.parametrize("name", sorted(TABLES))
def test_a_table_lists_what_it_imports(name):
    module = __import__(name, fromlist=["__all__"])
    assert all(getattr(module, item) is not None for item in module.__all__)
    assert set(module.__all__) <= set(dir(module))
    assert not hasattr(module, "nothing_of_this_name")
