"""True dynamics. Each system's equations stand once."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.suite.cartpole.system import Cartpole
    from latent_envs.suite.dubins.system import Dubins
    from latent_envs.suite.navigation.system import Navigation
    from latent_envs.suite.two_car.system import TwoCar
    from latent_envs.systems.base import RegulatedSystem, System
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = ["Cartpole", "Dubins", "Navigation", "RegulatedSystem", "System", "TwoCar"]
