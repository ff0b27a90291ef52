"""The two cars' certificate under a sensor error and a delay. docs/sensors.md has the argument."""

import math
from dataclasses import dataclass, replace

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats
from latent_envs.errors import NoGuaranteeError
from latent_envs.models.certificate import Certificate, LatentFunction
from latent_envs.serialise import stored
from latent_envs.suite.two_car.foresight import Doubts, are_clear
from latent_envs.suite.two_car.system import FASTEST_BACKUP, NEAREST_START, SPARE_SPEED, TwoCar
from latent_envs.tasks.tolerance import largest_that_works, too_large


@stored
@dataclass(frozen=True)
class SensedDisc(LatentFunction):
    """φ(z) = ‖(z₁, z₂)‖ − radius, on measurements whose actions in flight keep the cars apart."""

    radius: float
    cars: TwoCar

    def __call__(self, latents: Floats) -> Floats:
        return np.hypot(latents[:, 0], latents[:, 1]) - self.radius

    def admits(self, states: Floats) -> Bools:
        constants = np.append(self.cars.parameters, Doubts.of(self.cars))
        return are_clear(constants, np.array(states, np.float64, order="C"))

    @property
    def leeway(self) -> float:
        # An error in a heading alone can hide that the actions in flight are safe.
        doubts = Doubts.of(self.cars)
        return 2.0 * doubts.offset + ROUNDING * bool(doubts.heading or doubts.velocity)


def _top_speed(cars: TwoCar) -> float:
    return 4.0 / 3.0 * cars.action_limit / cars.wheel_radius


def _broken_condition(cars: TwoCar) -> str | None:
    """What the argument needs of the error and the delay, if that fails."""
    doubts = Doubts.of(cars)
    wait, closing = doubts.delay * cars.dt, cars.other_speed + doubts.wind + 2.0 * doubts.velocity
    if not 2.0 * doubts.offset + closing * wait < NEAREST_START:
        return (
            f"a start, {NEAREST_START:g} m from the edge, is not surely safe until actions arrive"
        )
    fastest = min(cars.action_limit / cars.wheel_radius, FASTEST_BACKUP)
    doubt = doubts.offset + (doubts.heading * _top_speed(cars) + doubts.velocity) * wait
    # Rounding the wheels to float32 turns the backup a little, at once and during the step.
    skew = 2.0**-22 + 2.0**-24 * fastest / cars.body_radius * cars.dt
    angle = math.asin(min(doubt / cars.safe_distance, 1.0)) + doubts.heading + skew
    gain = math.cos(min(angle, math.pi)) - 2.0 * doubts.heading
    if not gain * fastest >= closing + SPARE_SPEED + 2e-12 * cars.action_limit / cars.wheel_radius:
        return "car 1 cannot be sure to outrun car 2, as it hardly knows which way is away"
    return None


def sensed_claim(cars: TwoCar, exact: Certificate) -> Certificate:
    """From the claim for the same constants with exact sensors and no delay."""
    assert cars.sensing is not None
    if broken := _broken_condition(cars):
        found = largest_that_works(
            cars.sensing, lambda less: not _broken_condition(replace(cars, sensing=less)), 1.01
        )
        raise NoGuaranteeError(f"no guarantee exists: {broken}. {too_large(cars.sensing, found)}")
    doubts, dt = Doubts.of(cars), cars.dt
    growth = doubts.wind + (3.0 if doubts.delay else 1.0) * doubts.velocity
    # With car 1 at rest, the filter lets the measured distance fall to about this.
    radius = cars.safe_distance + 3.0 * doubts.offset
    radius += growth * (doubts.delay * dt + 1.0 / exact.rate)
    speed_error = doubts.wind + doubts.velocity + doubts.heading * _top_speed(cars)
    level = cars.safe_distance + doubts.offset - radius
    sensed = (
        f"the sensors and the delay keep to {cars.sensing}, the filter is given the actions in "
        f"flight, and each action is held for {dt:g} s"
    )
    return replace(
        exact,
        function=SensedDisc(radius, cars),
        gamma=math.hypot(speed_error + 2.0 * doubts.offset / dt, 2.0 * doubts.heading / dt),
        attractive_level=level,
        invariant_level=level,
        assumptions=(*exact.assumptions[:-1], sensed),
        details={"barrier_radius": radius},
    )
