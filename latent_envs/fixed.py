"""Attributes that must not change once something has been checked or built from them."""

from typing import Any

from latent_envs.errors import InvalidInputError


class _Fixed:
    def __init__(self, constant: Any) -> None:
        self._constant = constant

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._slot = name, f"_fixed_{name}"

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(instance, self._slot, self._constant)

    def __set__(self, instance: Any, value: Any) -> None:
        if self._constant is not None or hasattr(instance, self._slot):
            kind = type(instance).__name__
            raise InvalidInputError(
                f"the {self._name} of a {kind} is fixed, as the guarantee was checked with it: "
                f"build a new {kind}"
            )
        setattr(instance, self._slot, value)


def fixed(constant: Any = None) -> Any:
    """An attribute that is set once, or that is this ``constant``."""
    return _Fixed(constant)


def refix(instance: Any, **values: Any) -> None:
    """Replace fixed attributes, for their owner alone."""
    for name, value in values.items():
        setattr(instance, f"_fixed_{name}", value)


def is_replaced(instance: Any, method: str) -> bool:
    """Whether a method was set on the instance. Asking ``vars`` would slow its attributes down."""
    found = getattr(instance, method)
    return getattr(found, "__func__", found) is not getattr(type(instance), method)
