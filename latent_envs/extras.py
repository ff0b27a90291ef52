"""Optional dependencies."""

import importlib
from types import ModuleType

from latent_envs.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'This needs {module}. Install it with: pip install "latent-envs[{extra}]" '
            f'(in a checkout: pip install ".[{extra}]")'
        ) from error
