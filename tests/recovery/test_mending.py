"""What training does about a backup that fails without its noise, and about a barrier's errors."""

import numpy as np
import pytest
import torch
from corridors import Corridor

from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.learning.backup import BackupFit
from latent_envs.families.recovery.learning.barrier import BarrierFit
from latent_envs.families.recovery.learning.experience import Steps, World
from latent_envs.families.recovery.learning.survey import Scales
from latent_envs.families.recovery.learning.vigour import Audition
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.spaces import ActionCoding
from latent_envs.tasks.task import COST

CODING = ActionCoding(Corridor().action_space)
SCALES = Scales(np.array([[0.0], [1.0]]), np.array([0.05]), np.zeros((3, 1)), np.ones(1))


def holding(output, vigour=1.0):
    """A backup whose output is the same in every state."""
    fit = BackupFit(SCALES, CODING, None, vigour)
    with torch.no_grad():
        fit._agent.policy.action_net.weight.zero_()
        fit._agent.policy.action_net.bias.fill_(output)
    return fit


def pack(*networks):
    return kernels.pack(SCALES.scaling, CODING.bounds, False, networks)


class Judged(Corridor):
    """A step has a cost if ``fails`` says so of the actions so far."""

    def __init__(self, fails):
        super().__init__()
        self.fails = fails

    def reset(self, **options):
        self.actions = []
        return super().reset(**options)

    def step(self, action):
        self.actions.append(float(action[0]))
        return *super().step(action)[:4], {"cost": float(self.fails(self.actions))}


def sits(actions):
    return len(actions) == 28 and np.ptp(actions) == 0.0 and actions[0] > 0.0


@pytest.mark.parametrize(
    ("fails", "vigour"),
    [
        (lambda actions: False, 1.0),
        (lambda actions: True, 1.0),
        (sits, 0.05),
        (lambda actions: len(actions) == 28 and np.ptp(actions) == 0.0, 1.0),
        (lambda actions: actions[0] < 0.8, 3.0),
    ],
    ids=["sound", "hopeless", "leans on noise", "no better when gentle", "too slow"],
)
def test_a_backup_gets_another_vigour_only_if_that_mends_it(fails, vigour):
    workers = Workers(World(Judged(fails), COST, (), None), 1, print)
    audition = Audition(workers, lambda fit: pack(*[fit.export()[0]] * 3), 2000, seed=0)
    assert audition.best(holding(0.5), 0.15, lambda less: holding(-1.0, less)).vigour == vigour


@pytest.mark.parametrize("vigour", [0.05, 3.0])
def test_vigour_scales_the_output_before_the_tanh(vigour):
    policy = holding(0.5).with_vigour(vigour).export()[0]
    action = kernels.backup_rows(pack(policy, policy, policy), np.zeros((1, 1)))
    assert action.item() == pytest.approx(np.tanh(0.5 * vigour))


@pytest.mark.slow
def test_a_strict_fit_learns_from_one_long_violation_among_many_safe_steps():
    places = np.linspace(-1.0, 1.0, 20_000, dtype=np.float32)[:, None]
    violated, every = abs(places[:, 0]) < 1e-4, np.ones(len(places), bool)
    steps = Steps(places, np.zeros((len(places), 1)), places, violated, every, ~every, ~violated)
    values = []
    for strict in (False, True):
        torch.manual_seed(0)
        fit, rng = BarrierFit(SCALES, CODING, steps, None, strict=strict), np.random.default_rng(0)
        fit.run(200, 3e-3, rng)
        encoder = fit.export(rng)[0]
        values.append(kernels.encode_rows(pack(*[encoder] * 3), np.zeros((1, 1)))[0, 0])
    assert values[1] < 2.5 < values[0]
