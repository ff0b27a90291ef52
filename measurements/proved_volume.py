"""The proved set's share of the cartpole states that can be kept safe at all.

Usage: python measurements/proved_volume.py [MODEL]

The viable set is bracketed on uniform samples from a box that holds all of it.

- From inside: a state counts if one of many lean-and-recover manoeuvres takes it, safely and
  within the force limit, into the proved set.
- From outside: a state is ruled out if full force cannot keep the pole within its limit, or
  cannot stop the centre of mass before the end of the track. The share against this set is a
  lower bound, up to sampling error.
"""

import sys

import numba
import numpy as np

import latent_envs
from latent_envs.arrays import Bools, Floats
from latent_envs.suite.cartpole.system import ANGLE_LIMIT, MAX_FORCE, path_margin, runge_kutta
from latent_envs.systems import Cartpole

BOX = np.array([2.4, 8.0, 0.5, 5.0])
SAMPLES, SEARCHED, MANOEUVRES = 400_000, 3_000, 400


@numba.njit
def pole_recovers(constants: Floats, states: Floats) -> Bools:
    """Whether full force each way keeps the pole from passing the limit on that side."""
    recovers = np.ones(len(states), np.bool_)
    for row in range(len(states)):
        for side in (-1.0, 1.0):
            x, speed, angle, spin = states[row]
            for _ in range(100):
                force = side * constants[MAX_FORCE]
                x, speed, angle, spin = runge_kutta(constants, x, speed, angle, spin, force)
                recovers[row] &= side * angle <= constants[ANGLE_LIMIT]
                if side * spin < 0.0:
                    break
    return recovers


def mass_stops(system: Cartpole, states: Floats) -> Bools:
    """The centre of mass accelerates at exactly u/M."""
    mass = system.cart_mass + system.pole_mass
    lever = system.pole_mass * system.half_length / mass
    x, speed, angle, spin = states.T
    centre, drift = x + lever * np.sin(angle), speed + lever * np.cos(angle) * spin
    rest = centre + drift * np.abs(drift) * mass / (2.0 * system.max_force)
    return np.abs(rest) <= system.position_limit + lever * np.sin(system.angle_limit)


@numba.njit
def manoeuvre_ends(constants: Floats, start: Floats, plans: Floats) -> Floats:
    """Where each plan ends, or NaN if it is unsafe. A plan is three (lean, steps) pairs."""
    ends = np.full((len(plans), 4), np.nan)
    state, following, limit = np.empty(4), np.empty(4), constants[MAX_FORCE]
    for row in range(len(plans)):
        state[:], safe = start, True
        for lean, steps in plans[row]:
            for _ in range(int(steps)):
                if not safe:
                    break
                # θ + θ̇/4 is the unstable mode; hold it at the lean.
                mode = state[2] + state[3] / 4.0
                force = min(max(5.39 * np.tan(mode) + 40.0 * (mode - lean), -limit), limit)
                x, speed, angle, spin = state
                following[:] = np.array(runge_kutta(constants, x, speed, angle, spin, force))
                safe = path_margin(constants, state, following) >= 0.0
                state[:] = following
        if safe:
            ends[row] = state
    return ends


def main() -> None:
    model = latent_envs.load_model(sys.argv[1] if len(sys.argv) > 1 else "cartpole-3d")
    system, rng = model.system, np.random.default_rng(0)
    assert isinstance(system, Cartpole)
    states = rng.uniform(-BOX, BOX, (SAMPLES, 4))
    outer = states[pole_recovers(system.parameters, states) & mass_stops(system, states)]
    leans = np.clip(rng.uniform(-1.0, 1.0, (MANOEUVRES, 3)), -0.497, 0.497)
    plans = np.stack([leans, 90 * rng.random((MANOEUVRES, 3)) ** 1.5], axis=2)
    proved = model.certificate
    viable = [
        proved.contains(state)
        or proved.contains(manoeuvre_ends(system.parameters, state, plans)).any()
        for state in outer[:SEARCHED]
    ]
    unit = np.prod(2 * BOX) / SAMPLES
    most, least = len(outer) * unit, len(outer) * unit * np.mean(viable)
    print(f"box ±{BOX}; the outer set reaches ±{np.abs(outer).max(axis=0).round(2)}")
    print(f"viable volume: between {least:.1f} and {most:.1f}")
    for kind, certificate in model.certificates.items():
        volume = certificate.contains(states).sum() * unit
        print(f"{kind}: volume {volume:.1f}, share {volume / most:.1%} to {volume / least:.1%}")


if __name__ == "__main__":
    main()
