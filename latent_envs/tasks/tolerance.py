"""The largest sensor error and delay that still allow a guarantee, for when a user's do not."""

from collections.abc import Callable
from dataclasses import replace

from latent_envs.systems.sensing import Sensing

Works = Callable[[Sensing], bool]
# Below this share of the error that was asked for, the search gives up.
_LEAST_SHARE = 4.0**-12


def largest_that_works(asked: Sensing, works: Works, precision: float) -> list[Sensing]:
    """Lower the error alone, and the delay alone. If neither is enough, drop the other one.

    Each answer has passed ``works``. An error is found to within the ratio ``precision``.
    """
    only_error, only_delay, found = replace(asked, delay=0), replace(asked, error=()), []
    if only_error and only_delay:
        found += [_lower_error(asked, works, precision)] if works(only_delay) else []
        found += [_lower_delay(asked, works)] if works(only_error) else []
    if not found and works(Sensing()):
        found += [_lower_error(only_error, works, precision)] if only_error else []
        found += [_lower_delay(only_delay, works)] if only_delay else []
    return list(dict.fromkeys(found))


def too_large(asked: Sensing, found: list[Sensing]) -> str:
    """What to tell the user."""
    if not found:
        return f"no safe set was found with {asked}, nor with exact sensors and no delay"
    offers = "; or ".join(map(str, found))
    return f"{asked} is too large for a safe set. The largest that was found to work is {offers}"


def _lower_error(asked: Sensing, works: Works, precision: float) -> Sensing:
    def scaled(share: float) -> Sensing:
        return replace(asked, error=tuple(float(f"{share * item:.2g}") for item in asked.error))

    high, low = 1.0, 0.25
    while not works(scaled(low)):
        if low < _LEAST_SHARE:
            return replace(asked, error=())
        high, low = low, low / 4.0
    while high > precision * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if works(scaled(middle)) else (low, middle)
    return scaled(low)


def _lower_delay(asked: Sensing, works: Works) -> Sensing:
    low, high = 0, asked.delay
    while high > low + 1:
        middle = min((low + high) // 2, 2 * low + 2)
        low, high = (middle, high) if works(replace(asked, delay=middle)) else (low, middle)
    return replace(asked, delay=low)
