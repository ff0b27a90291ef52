"""Attack cartpole-3d's proved bounds with code that shares nothing with the prover.

Usage: python measurements/proof_attack.py [STATES]

The dynamics are written again, in torch, from the mass matrix. Each figure is the largest ratio
of a quantity to its proved bound, so anything above 1 contradicts the proof.
"""

import sys
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import latent_envs
from latent_envs.families.linear.model import PolytopeBarrier, QuadraticLyapunov
from latent_envs.models import Certificate, LinearModel

Ratio = Callable[[Tensor, Tensor, Tensor], Tensor]


def true_step(states: Tensor, forces: Tensor) -> Tensor:
    def rates(state: Tensor) -> Tensor:
        _, speed, angle, spin = state.unbind(1)
        total, coupling, inertia = 0.55, 0.025 * angle.cos(), 0.05 * 0.25 * 4 / 3
        push, torque = forces + 0.025 * spin**2 * angle.sin(), 0.025 * 9.8 * angle.sin()
        determinant = total * inertia - coupling**2
        cart = (inertia * push - coupling * torque) / determinant
        return torch.stack([speed, cart, spin, (total * torque - coupling * push) / determinant], 1)

    first = rates(states)
    second = rates(states + 0.01 * first)
    third = rates(states + 0.01 * second)
    return states + 0.02 / 6 * (first + 2 * second + 2 * third + rates(states + 0.02 * third))


class Attack:
    def __init__(self, model: LinearModel, certificate: Certificate) -> None:
        assert certificate.domain is not None
        self.model, self.certificate = model, certificate
        self.shield = latent_envs.SafetyFilter(model, certificate.kind)
        self.limits = torch.tensor(certificate.domain.bounds()[1])
        self.encoder = torch.tensor(model.encoder)
        self.push = certificate.disturbance_bound or 0.0

    def size(self, states: Tensor) -> Tensor:
        """1 on the edge of the set, and proportional to the state."""
        function, latents = self.certificate.function, states @ self.encoder.T
        if isinstance(function, PolytopeBarrier):
            latent = (latents @ torch.tensor(function.normals).T).amax(1)
        else:
            assert isinstance(function, QuadraticLyapunov)
            latent = (latents @ torch.tensor(function.factor).T).norm(dim=1)
            latent = latent / self.certificate.invariant_level**0.5
        return torch.maximum(latent, (states.abs() / self.limits).amax(1))

    def error(self, states: Tensor, actions: Tensor, pushes: Tensor) -> Tensor:
        model, function = self.model, self.certificate.function
        predicted = states @ self.encoder.T @ torch.tensor(model.dynamics).T
        predicted = predicted + actions[:, None] * torch.tensor(model.inputs).T
        errors = true_step(states, actions + pushes) @ self.encoder.T - predicted
        ratios = errors.norm(dim=1) / self.certificate.gamma
        if isinstance(function, PolytopeBarrier):
            by_face = errors @ torch.tensor(function.normals / function.margins[:, None]).T
            ratios = torch.maximum(ratios, by_face.amax(1))
        return ratios

    def filtered(self, states: Tensor, actions: Tensor, pushes: Tensor) -> Tensor:
        """The next state's size behind the real filter, which must certify every action."""
        result = self.shield(states, actions[:, None])
        if not np.isin(result.status, ["passed", "corrected", "backup"]).all():
            raise AssertionError("the filter did not certify an action inside the set")
        return self.size(true_step(states, torch.tensor(result.action[:, 0]) + pushes))

    def regulated(self, states: Tensor, actions: Tensor, pushes: Tensor) -> Tensor:
        function, certificate = self.certificate.function, self.certificate
        assert isinstance(function, QuadraticLyapunov)
        seen, rate = torch.tensor(function.factor) @ self.encoder, certificate.details["true_rate"]
        lqr = -(states @ self.encoder.T @ torch.tensor(self.model.gain).T)[:, 0].clamp(-3, 3)
        after = (true_step(states, lqr + pushes) @ seen.T).square().sum(1)
        before = (states @ seen.T).square().sum(1)
        return after / (rate * before + (1 - rate) * certificate.attractive_level)

    def inside(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A state in the set, an action and a disturbance, from any six numbers."""
        states = points[:, :4] * self.limits
        states = states / (self.size(states) * (1 + 1e-12)).clamp(min=1)[:, None]
        return states, 3 * points[:, 4].clamp(-1, 1), self.push * points[:, 5].clamp(-1, 1)

    def worst(self, ratio: Ratio, count: int) -> float:
        """Sample ``count`` states, most on the edge, then climb from the worst 200."""
        generator = torch.Generator().manual_seed(0)
        points = 3 * torch.rand(count, 6, dtype=torch.float64, generator=generator) - 1.5
        # Half start near the encoder's blind line, along which the set is longest.
        blind = torch.linalg.svd(self.encoder)[2][-1] / self.limits
        along = 2 * torch.rand(count // 2, 1, dtype=torch.float64, generator=generator) - 1
        points[::2, :4] = 0.3 * points[::2, :4] + along * blind / blind.abs().max()
        scores = torch.cat([ratio(*self.inside(block)) for block in points.split(4000)])
        best, climbers = float(scores.max()), points[scores.topk(200).indices].requires_grad_()
        optimiser = torch.optim.Adam([climbers], lr=0.01, maximize=True)
        for _ in range(150):
            optimiser.zero_grad()
            values = ratio(*self.inside(climbers))
            best = max(best, float(values.detach().max()))
            values.sum().backward()
            optimiser.step()
        return best


def attack(model: LinearModel, count: int) -> dict[str, float]:
    found = {}
    for kind, certificate in model.certificates.items():
        run = Attack(model, certificate)
        found[f"{kind}: model error"] = run.worst(run.error, count)
        found[f"{kind}: next state behind the filter"] = run.worst(run.filtered, count)
        if kind == "lyapunov":
            found["lyapunov: V under latent LQR"] = run.worst(run.regulated, count)
    return found


if __name__ == "__main__":
    shipped = latent_envs.load_model("cartpole-3d")
    assert isinstance(shipped, LinearModel)
    for name, value in attack(shipped, int(sys.argv[1]) if sys.argv[1:] else 1_000_000).items():
        print(f"{name}: {value:.5f}")
