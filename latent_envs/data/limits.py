"""How much a file of logged runs may hold."""

from latent_envs.errors import TrajectoryFileError

# About 20 million rows of a cartpole, or 1.5 million of 64 sensors, at full precision.
MAX_BYTES = 2 * 1024**3


def require_within_limit(size: int, subject: str) -> None:
    """Refuse more than ``MAX_BYTES``. ``subject`` ends in a verb, as in "the file takes"."""
    if size > MAX_BYTES:
        raise TrajectoryFileError(
            f"{subject} {size:,} bytes, over the size limit of {MAX_BYTES / 1024**3:g} GiB; "
            "keep fewer episodes or columns"
        )
