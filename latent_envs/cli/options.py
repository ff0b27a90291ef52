"""Flags that several commands share, and how their values are read."""

import json
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Option

from latent_envs.errors import InvalidInputError

# As strings, both would count as true.
_FLAGS = ("True", "False")


def repeatable(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=f"{text} Repeatable.", show_default=False)


def output(flag: str, text: str) -> Any:
    return Option(flag, metavar="FILE", help=text, readable=False)


Safe = Annotated[
    list[str] | None,
    repeatable(
        "--safe",
        "RULE",
        "INDEX:LOW:HIGH, INFO_KEY:LOW:HIGH, cost, not-terminated or module:predicate.",
    ),
]
ResetOptions = Annotated[
    list[str] | None, repeatable("--reset-options", "KEY=VALUE", "For reset; or a JSON object.")
]
EnvKwargs = Annotated[
    list[str] | None, repeatable("--env-kwargs", "KEY=VALUE", "For gym.make; or a JSON object.")
]
Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same result.")]


def parse_numbers(text: str | None, flag: str) -> list[float] | None:
    """Read ``1,0,0`` or ``[1, 0, 0]``."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.strip("[]() ").replace(",", " ").split()]
    except ValueError as error:
        raise InvalidInputError(f"{flag} takes numbers such as 1,0,0, got {text!r}") from error


def parse_settings(items: Sequence[str], flag: str) -> dict[str, Any]:
    """Merge JSON objects and KEY=VALUE pairs. A value that is not JSON is a string."""
    merged: dict[str, Any] = {}
    for item in items:
        key, equals, value = item.partition("=")
        if equals and key.strip().isidentifier():
            try:
                merged[key.strip()] = json.loads(value.lower() if value in _FLAGS else value)
            except ValueError:
                merged[key.strip()] = value
            continue
        try:
            merged |= json.loads(item).items()
        except (ValueError, AttributeError) as error:
            raise InvalidInputError(
                f"{flag} takes KEY=VALUE or a JSON object, got {item!r}"
            ) from error
    return merged
