"""Every error that the library raises. Those caused by bad input are also ``ValueError``s."""


class LatentEnvsError(Exception):
    """The root of all errors in latent-envs."""


class InvalidInputError(LatentEnvsError, ValueError):
    """An argument has the wrong shape, type or value."""


class ModelFileError(InvalidInputError):
    """A model file is missing, damaged, too large, edited or from a later release."""


class ModelMismatchError(InvalidInputError):
    """A model was made for another environment, or for other constants."""


class NoGuaranteeError(InvalidInputError):
    """No guarantee exists for these constants."""


class WrapperOrderError(InvalidInputError):
    """A wrapper further in changes the states or actions that a guarantee is about."""


class TracingError(InvalidInputError):
    """A function does something that cannot be recorded as an equation."""


class CopyError(InvalidInputError):
    """An environment cannot be copied, or its copy does not behave as it does."""


class SpecError(InvalidInputError, TypeError):
    """An environment's spec holds an argument that cannot be written as JSON."""


class TrajectoryFileError(InvalidInputError):
    """A file of logged runs cannot be read without guessing."""


class ResetNeededError(LatentEnvsError, RuntimeError):
    """``step`` or ``render`` was called before ``reset``."""


class InfeasibleError(LatentEnvsError, RuntimeError):
    """The filter found no action that meets its condition."""


class CertificateExitError(LatentEnvsError, RuntimeError):
    """The system left the conditions under which its certificate holds."""


class TrainingError(LatentEnvsError, RuntimeError):
    """Training ended without a model that works."""


class MissingExtraError(LatentEnvsError, ImportError):
    """An optional dependency is not installed."""


class CertificateExitWarning(UserWarning):
    """What the monitor gives in place of ``CertificateExitError`` with ``on_exit="warn"``."""


class LogLayoutWarning(UserWarning):
    """A log was read in its usual layout, which its numbers could not confirm."""
