"""Gymnasium environments and latent-space safety filters."""

from pathlib import Path

# In a checkout, wrappers/ and agents/ lie beside this package and not inside it.
_here = Path(__file__).resolve().parent
if not (_here / "wrappers").is_dir():
    __path__.append(str(_here.parent))
