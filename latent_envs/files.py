"""Writing files so that an interruption loses nothing."""

import os
import uuid
from pathlib import Path

from latent_envs.errors import InvalidInputError

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written. Call it before long work, not after."""
    target = Path(path)
    if target.is_dir():
        raise InvalidInputError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise InvalidInputError(f"cannot write {target}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InvalidInputError(f"cannot write {target}: the folder {target.parent} is read-only")
    return target


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace ``path`` with ``content`` in one step, or leave it as it was."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(path)
    if target.is_char_device() or target.is_fifo():
        # A rename would replace the device or pipe itself.
        target.write_bytes(data)
        return
    target = require_writable(target).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InvalidInputError(f"cannot write {target}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)
