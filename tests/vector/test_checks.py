"""What the vector wrappers refuse, and what they notice while running."""

import itertools
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import NormalizeObservation, RescaleAction
from gymnasium.wrappers import vector as gym_vector
from rails import Doubler, Rail, rail_model

from latent_envs import errors, wrappers
from latent_envs.wrappers import vector

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"
FORMS = ["vector_entry_point", "sync", "async"]
rescaled = partial(RescaleAction, min_action=np.float32(-0.5), max_action=np.float32(0.5))


@pytest.fixture
def closing(request):
    def keep(envs):
        request.addfinalizer(envs.close)
        return envs

    return keep


@pytest.mark.parametrize("form", FORMS)
def test_other_constants_are_derived_again_or_refused(form, closing):
    cars = closing(gymnasium.make_vec(CARS, 2, form, disturbance_bound=3.0))
    assert vector.LatentCBFFilter(cars).certificate.gamma == 3.0
    heavy = closing(gymnasium.make_vec(CARTPOLE, 2, form, pole_mass=0.5))
    with pytest.raises(errors.ModelMismatchError, match="pole_mass"):
        vector.LatentCBFFilter(heavy)
    assert vector.LatentCBFFilter(heavy, allow_mismatch=True).certificate.grade == "assumed"


@pytest.mark.parametrize("batch", [SyncVectorEnv, AsyncVectorEnv])
def test_every_sub_environment_is_checked_and_not_just_the_first(batch, closing):
    def mixed(env_id, **changes):
        makers = [partial(gymnasium.make, env_id), partial(gymnasium.make, env_id, **changes)]
        return closing(batch(makers))

    with pytest.raises(errors.ModelMismatchError, match="differ"):
        vector.LatentCBFFilter(mixed(CARS, safe_distance=6.0))
    cartpoles = mixed(CARTPOLE, pole_mass=0.5)
    with pytest.raises(errors.ModelMismatchError, match="pole_mass"):
        vector.CertifiedSetMonitor(cartpoles)
    assert vector.LatentCBFFilter(cartpoles, allow_mismatch=True).certificate.grade == "assumed"


def test_subprocesses_with_constants_drawn_at_random_are_refused(closing):
    distances = itertools.count(4.0)

    def make():
        return gymnasium.make(CARS, safe_distance=next(distances))

    envs = closing(AsyncVectorEnv([make, make]))
    next(distances)
    with pytest.raises(errors.ModelMismatchError, match="on each call"):
        vector.LatentCBFFilter(envs)


@pytest.mark.parametrize("batch", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("inner", "name"), [(rescaled, "RescaleAction"), (NormalizeObservation, "NormalizeObservation")]
)
def test_wrappers_inside_the_sub_environments_are_refused(batch, inner, name, closing):
    envs = closing(batch([lambda: inner(Rail())] * 2))
    for wrapper in (vector.LatentCBFFilter, vector.CertifiedSetMonitor):
        with pytest.raises(errors.WrapperOrderError, match=name):
            wrapper(envs, rail_model())


def test_vector_wrappers_under_the_filter_are_refused_or_harmless():
    with pytest.raises(errors.WrapperOrderError, match="RescaleAction"):
        vector.LatentCBFFilter(
            gym_vector.RescaleAction(gymnasium.make_vec(CARS, 2), *np.float32([-1, 1]))
        )
    with pytest.raises(errors.WrapperOrderError, match="PlanarVelocity"):
        vector.LatentCBFFilter(vector.PlanarVelocity(gymnasium.make_vec(CARS, 2)))
    with pytest.raises(errors.WrapperOrderError, match="DictInfoToList"):
        vector.LatentCBFFilter(gym_vector.DictInfoToList(gymnasium.make_vec(CARS, 2)))
    rails = gym_vector.NormalizeObservation(SyncVectorEnv([Rail] * 2))
    with pytest.raises(errors.WrapperOrderError, match="NormalizeObservation"):
        vector.LatentCBFFilter(rails, rail_model())
    envs = vector.LatentCBFFilter(rails, rail_model(), state_from="info")
    envs.reset()
    np.testing.assert_allclose(envs.step([[1], [1]])[4]["applied_action"], 0.1, atol=1e-5)


class VectorDoubler(VectorWrapper):
    def step(self, actions):
        return self.env.step(2.0 * actions)


@pytest.mark.parametrize("form", FORMS)
def test_an_unknown_wrapper_that_changes_the_action_is_caught(form, closing):
    if form == "vector_entry_point":
        inner = VectorDoubler(gymnasium.make_vec(CARS, 2))
    else:
        inner = gymnasium.make_vec(CARS, 2, form, wrappers=[Doubler])
    envs = closing(vector.LatentCBFFilter(inner))
    envs.reset(seed=0)
    with pytest.raises(errors.WrapperOrderError, match="changed"):
        envs.step(np.full((2, 3), 0.1))


@pytest.mark.parametrize("form", FORMS)
def test_a_reset_around_the_filter_is_caught(form, closing):
    envs = closing(vector.LatentCBFFilter(gymnasium.make_vec(CARS, 2, form)))
    envs.reset(seed=0)
    envs.unwrapped.reset(seed=9)
    with pytest.raises(errors.ResetNeededError, match="around"):
        envs.step(np.zeros((2, 3)))
    envs.reset(options={"reset_mask": [True, False]})
    with pytest.raises(errors.ResetNeededError, match="around"):
        envs.step(np.zeros((2, 3)))
    envs.reset()
    assert envs.step(np.zeros((2, 3)))[4]["filter_status"].tolist() == ["passed"] * 2


@pytest.mark.parametrize("name", ["LatentCBFFilter", "CertifiedSetMonitor", "LatentObservation"])
@pytest.mark.parametrize("actions", [[[0.0], [np.nan]], [[0.0]], [0.0, 0.0]])
def test_a_bad_action_steps_no_sub_environment(name, actions):
    rails = SyncVectorEnv([Rail] * 2)
    envs = getattr(vector, name)(rails, rail_model())
    envs.reset()
    with pytest.raises(errors.InvalidInputError, match=r"NaN|shape"):
        envs.step(actions)
    assert rails.get_attr("steps_ever") == (0, 0)


def test_infeasible_raises_before_any_step_but_not_for_an_ignored_action():
    rails = SyncVectorEnv([Rail, partial(Rail, drift=2.0)])
    envs = vector.LatentCBFFilter(rails, rail_model(), on_infeasible="raise")
    envs.reset()
    rails.envs[1].steps = 2
    assert envs.step([[0], [0]])[3].tolist() == [False, True]
    assert envs.step([[0], [0]])[4]["filter_status"].tolist() == ["passed", "passed"]
    envs.step([[0], [0]])
    with pytest.raises(errors.InfeasibleError):
        envs.step([[0], [0]])
    assert rails.get_attr("steps_ever") == (3, 2)


def test_the_monitor_warns_once_or_raises_and_names_the_row():
    def monitor(on_exit):
        rails = SyncVectorEnv([partial(Rail, 0.0), partial(Rail, 0.0, drift=0.05)])
        envs = vector.CertifiedSetMonitor(rails, rail_model(), on_exit=on_exit)
        envs.reset()
        return envs

    envs = monitor("warn")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            envs.step([[0], [0]])
    assert [item.category for item in caught] == [errors.CertificateExitWarning]
    with pytest.raises(errors.CertificateExitError, match=r"above γ.*sub-environment 1"):
        monitor("raise").step([[0], [0]])


def test_each_family_refuses_the_other_kind_of_environment():
    for name in vector.__all__:
        with pytest.raises(errors.InvalidInputError, match="vector"):
            getattr(vector, name)(gymnasium.make(CARS))
        with pytest.raises(errors.InvalidInputError, match=r"(?i)vector"):
            getattr(wrappers, name)(gymnasium.make_vec(CARS, 2))


def test_a_missing_state_is_named():
    class Silent(Rail):
        def reset(self, **options):
            return super().reset(**options)[0], {}

    envs = vector.LatentCBFFilter(SyncVectorEnv([Rail, Silent]), rail_model(), state_from="info")
    with pytest.raises(errors.InvalidInputError, match=r'info\["state"\]'):
        envs.reset()
    with pytest.raises(errors.ResetNeededError):
        envs.step([[0], [0]])
