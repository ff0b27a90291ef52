"""Every public argument is described, and an array's description gives its shape."""

import dataclasses
import inspect
import re

import griffe
import pytest
from public_names import is_ours, own_methods, public_names

SECTIONS = ("parameters", "other parameters", "attributes")
ARRAY = re.compile(r"(?!.*Callable).*(Floats|ArrayLike|ndarray|NDArray)", re.DOTALL)
SHAPE = re.compile(r"shape|``\([^`]*\)``")


def described(*holders):
    """The descriptions under ``Args:`` or ``Attributes:`` in these objects' docstrings."""
    texts = [inspect.cleandoc(holder.__doc__ or "") for holder in holders]
    return {
        entry.name.lstrip("*"): entry.description
        for text in reversed(texts)
        for section in griffe.Docstring(text).parse("google", warnings=False)
        if section.kind.value in SECTIONS
        for entry in section.value
    }


def faults(item):
    holders = [item]
    if inspect.isclass(item):
        # A dataclass takes its bases' fields too, and any other class its constructor's arguments.
        bases = [base for base in item.__mro__ if is_ours(base)]
        maker = next((base for base in bases if "__init__" in vars(base)), None)
        if maker is None:
            return [] if item.__doc__ else ["it has no docstring"]
        holders += [item.__init__, *(bases if dataclasses.is_dataclass(item) else [maker])]
    descriptions, found = described(*holders), [] if item.__doc__ else ["it has no docstring"]
    for name, parameter in inspect.signature(item).parameters.items():
        if name not in ("self", "cls") and not descriptions.get(name):
            found.append(f"describe {name} under Args:")
        elif ARRAY.match(str(parameter.annotation)) and not SHAPE.search(descriptions[name]):
            found.append(f"give the shape of {name}")
    return found


def test_the_check_finds_what_is_missing():
    def function(points: "ArrayLike", count, seed):  # noqa: F821
        """Do nothing.

        Args:
            points: Some points.
            count: How many.
        """

    assert faults(function) == ["give the shape of points", "describe seed under Args:"]


@pytest.mark.parametrize("item", [pytest.param(item, id=name) for _, name, item in public_names()])
def test_every_argument_is_described(item):
    members = {item.__name__: item, **(own_methods(item) if inspect.isclass(item) else {})}
    assert {name: found for name, member in members.items() if (found := faults(member))} == {}
