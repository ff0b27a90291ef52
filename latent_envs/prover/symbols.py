"""Symbols: stand-ins for numbers that write what is done to them on a tape."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError
from latent_envs.prover import tape as op
from latent_envs.prover.tape import Program, Tape

Claim = Callable[[Array], tuple[Any, Any]]


class Symbol:
    """A real value that depends on the point of the box.

    NumPy finds ``sin``, ``exp``, ``sqrt`` and the like by name, on a symbol or an array of them.

    Args:
        tape: The record of the claim's operations.
        slot: This value's place in it.
    """

    __slots__ = ("slot", "tape")

    def __init__(self, tape: Tape, slot: int) -> None:
        self.tape = tape
        self.slot = slot

    def apply(self, operation: int, other: Any = None, number: float = 0.0) -> "Symbol":
        """Record an operation on this symbol, and on ``other`` if it takes two.

        Args:
            operation: The operation's code on the tape.
            other: A second symbol or a number.
            number: The operation's constant, if it has one.
        """
        second = self.slot if other is None else lift(self.tape, other).slot
        return Symbol(self.tape, self.tape.record(operation, self.slot, second, number))

    def __add__(self, other: Any) -> "Symbol":
        return self.apply(op.SUM, other, 1.0) if _is_scalar(other) else NotImplemented

    def __sub__(self, other: Any) -> "Symbol":
        return self.apply(op.SUM, other, -1.0) if _is_scalar(other) else NotImplemented

    def __rsub__(self, other: Any) -> "Symbol":
        return lift(self.tape, other) - self

    def __mul__(self, other: Any) -> "Symbol":
        if isinstance(other, Real):
            return self.apply(op.SCALE, number=float(other))
        if not isinstance(other, Symbol):
            return NotImplemented
        return self.apply(op.SQUARE if other.slot == self.slot else op.PRODUCT, other)

    def __truediv__(self, other: Any) -> "Symbol":
        if not _is_scalar(other):
            return NotImplemented
        # In this range 1/other is off by one rounding, which SCALE allows for.
        if isinstance(other, Real) and 1e-300 < abs(float(other)) < 1e300:
            return self * (1.0 / float(other))
        return self * lift(self.tape, other).apply(op.RECIPROCAL)

    def __rtruediv__(self, other: Any) -> "Symbol":
        return self.apply(op.RECIPROCAL).__mul__(other)

    def __pow__(self, exponent: Any) -> "Symbol":
        whole = isinstance(exponent, Integral | float) and float(exponent).is_integer()
        if not whole or int(exponent) < 1:
            raise InvalidInputError(
                f"a symbol's exponent must be a whole number of at least 1, got {exponent!r}"
            )
        half, odd = divmod(int(exponent), 2)
        if half == 0:
            return self
        even = (self**half).apply(op.SQUARE)
        return even * self if odd else even

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return self.apply(op.ABSOLUTE)

    def sin(self) -> "Symbol":
        """The sine."""
        return self.apply(op.SIN)

    def cos(self) -> "Symbol":
        """The cosine."""
        return self.apply(op.COS)

    def tanh(self) -> "Symbol":
        """The hyperbolic tangent."""
        return self.apply(op.TANH)

    def sqrt(self) -> "Symbol":
        """The square root."""
        return self.apply(op.SQRT)

    def exp(self) -> "Symbol":
        """The exponential."""
        return self.apply(op.EXP)

    def log(self) -> "Symbol":
        """The natural logarithm."""
        return self.apply(op.LOG)

    def arctan(self) -> "Symbol":
        """The inverse tangent."""
        return self.apply(op.ARCTAN)

    def give_or_take(self, reach: Any) -> "Symbol":
        """Any number within ``reach`` of this one. A claim is proved only if it holds for all.

        Args:
            reach: The largest distance from this value.
        """
        return self.apply(op.SUM, self.apply(op.ANY) * reach, 1.0)

    def _refuse(self, *_: object) -> NoReturn:
        raise InvalidInputError(
            "a symbol stands for a whole box, so it cannot be compared, branched on or made a "
            "float: use the prover's maximum, minimum and clip, and np.sin in place of math.sin"
        )

    __bool__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Symbol | Real)


def lift(tape: Tape, value: Any) -> Symbol:
    """Return a symbol of this tape as it is, and a number as a constant on the tape."""
    if isinstance(value, Symbol):
        if value.tape is not tape:
            raise InvalidInputError("a symbol was kept from another call of the prover")
        return value
    # A truth value here is a comparison given as a goal, and False would count as 0 ≥ 0.
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InvalidInputError(f"expected a symbol or a number, got {value!r}")
    return Symbol(tape, tape.record(op.CONSTANT, number=float(value)))


def trace(claim: Claim, dimensions: int) -> Program:
    """Run ``claim`` once on symbols, and return what it computes."""
    tape = Tape(dimensions)
    result = claim(np.array([Symbol(tape, slot) for slot in range(dimensions)], dtype=object))
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InvalidInputError(f"a claim must return (premises, goals), got {result!r}")
    if isinstance(result[0], Symbol):
        raise InvalidInputError("a claim must return (premises, goals), with premises a sequence")
    premises, goals = (
        [lift(tape, value).slot for value in np.asarray(part, dtype=object).ravel()]
        for part in result
    )
    if not goals:
        raise InvalidInputError(
            "the function returned nothing to bound: it needs at least one goal"
        )
    return tape.finish(premises, goals)
