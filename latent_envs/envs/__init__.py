"""The Gymnasium environments."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.envs.base import LatentEnv
    from latent_envs.suite.cartpole.env import LatentCartpoleEnv
    from latent_envs.suite.dubins.env import LatentDubinsEnv
    from latent_envs.suite.navigation.env import LatentNavigationEnv
    from latent_envs.suite.two_car.env import LatentTwoCarEnv
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "LatentCartpoleEnv",
    "LatentDubinsEnv",
    "LatentEnv",
    "LatentNavigationEnv",
    "LatentTwoCarEnv",
]
