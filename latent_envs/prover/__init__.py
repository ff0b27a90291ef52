"""A branch-and-bound prover for inequalities over boxes, with outward rounding.

>>> from latent_envs.prover import prove
>>> prove(lambda v: ([1 - v[0] ** 2 - v[1] ** 2], [1.5 - v[0] - v[1]]), [-2, -2], [2, 2]).status
'proved'
"""

from latent_envs.prover.enclosure import enclose
from latent_envs.prover.functions import affine, clip, maximum, minimum, square
from latent_envs.prover.proof import Proof, prove
from latent_envs.prover.supremum import UpperBound, upper_bound
from latent_envs.prover.symbols import Symbol

__all__ = [
    "Proof",
    "Symbol",
    "UpperBound",
    "affine",
    "clip",
    "enclose",
    "maximum",
    "minimum",
    "prove",
    "square",
    "upper_bound",
]
