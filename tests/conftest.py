"""``--without-extras`` skips each test that turns out to need a package which is not installed."""

import pytest
from gymnasium.error import DependencyNotInstalled

from latent_envs.families.recovery.family import RecoveryFamily

EXTRAS = {"matplotlib", "minari", "mujoco", "pygame", "ray", "sb3_contrib", "stable_baselines3"}
EXTRAS |= {"griffe", "torch"}


def pytest_addoption(parser):
    parser.addoption("--without-extras", action="store_true", help=__doc__)


def _lacks_an_extra(error):
    while error is not None:
        missing = isinstance(error, ModuleNotFoundError) and str(error.name).partition(".")[0]
        if missing in EXTRAS or isinstance(error, DependencyNotInstalled):
            return True
        error = error.__cause__ or error.__context__
    return False


def _skip_if_excused(item, report, call):
    if call.excinfo and item.config.option.without_extras and _lacks_an_extra(call.excinfo.value):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, "needs an extra")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _skip_if_excused(item, (yield), call)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return _skip_if_excused(collector, report, report.call)


@pytest.fixture(autouse=True)
def _no_long_training(monkeypatch):
    """Where a linear model fails, ``train`` would go on to ten minutes of a recovery model."""
    train = RecoveryFamily.train

    def checked(self, problem):
        assert problem.effort < 0.1 or problem.needs_rest_point, "a whole training began"
        return train(self, problem)

    monkeypatch.setattr(RecoveryFamily, "train", checked)
