"""Arithmetic on vectors of doubles that writes LLVM instructions as it goes.

The vectors are explicit, so no loop depends on an optimiser's choice to vectorise it. LLVM splits them
on processors with narrower registers. No fast-math flag is set: NaN and infinity mean what they should.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

WIDTH = 8
DOUBLE, WORD, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
DOUBLES, WORDS = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(WORD, WIDTH)


def words(number: int) -> Any:
    return ir.Constant(WORDS, [number] * WIDTH)


def declared(module: Any, name: str, kind: Any, count: int) -> Any:
    """An outside function of `count` arguments, all of the result's type."""
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * count), name)


def broadcast(builder: Any, scalar: Any) -> Any:
    """A vector with the scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, scalar, INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INT32, WIDTH), None))


class Lanes:
    """A vector of doubles. Comparisons give masks for `choose`, and are false for NaN."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def lift(self, other: "Lanes | float") -> Any:
        return other.value if isinstance(other, Lanes) else ir.Constant(DOUBLES, [float(other)] * WIDTH)

    def like(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self.like(self.builder.fadd(self.value, self.lift(other)))

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self.like(self.builder.fsub(self.value, self.lift(other)))

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self.like(self.builder.fmul(self.value, self.lift(other)))

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self.like(self.builder.fdiv(self.value, self.lift(other)))

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(self.builder.fdiv(self.lift(other), self.value))

    def __neg__(self) -> "Lanes":
        return self.like(self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def compare(self, sign: str, other: "Lanes | float") -> Any:
        """The mask of a comparison. As in NumPy, only `!=` holds for NaN."""
        test = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return test(sign, self.value, self.lift(other))

    def choose(self, mask: Any, yes: "Lanes | float", no: "Lanes | float") -> "Lanes":
        return self.like(self.builder.select(mask, self.lift(yes), self.lift(no)))

    def unless(self, mask: Any, replacement: "Lanes | float") -> "Lanes":
        return self.choose(mask, replacement, self)

    def intrinsic(self, name: str, *others: "Lanes | float") -> "Lanes":
        function = declared(self.builder.module, f"llvm.{name}.v{WIDTH}f64", DOUBLES, 1 + len(others))
        return self.like(self.builder.call(function, [self.value, *map(self.lift, others)]))

    def fma(self, factor: "Lanes | float", addend: "Lanes | float") -> "Lanes":
        """self × factor + addend, in one instruction where the processor has it."""
        return self.intrinsic("fmuladd", factor, addend)

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Σ coefficients[k] × selfᵏ, as two interleaved chains so that the processor overlaps them."""
        square = self * self
        chains = []
        for part in (coefficients[0::2], coefficients[1::2]):
            total = square.fma(part[-1], part[-2])
            for coefficient in reversed(part[:-2]):
                total = total.fma(square, coefficient)
            chains.append(total)
        return chains[1].fma(self, chains[0])

    @property
    def bits(self) -> Any:
        return self.builder.bitcast(self.value, WORDS)

    def from_bits(self, bits: Any) -> "Lanes":
        return self.like(self.builder.bitcast(bits, DOUBLES))

    def libm(self, name: str, *others: "Lanes") -> "Lanes":
        """The C library's function, lane by lane."""
        function = declared(self.builder.module, name, DOUBLE, 1 + len(others))
        result = ir.Constant(DOUBLES, ir.Undefined)
        for lane in map(INT32, range(WIDTH)):
            args = [self.builder.extract_element(item.value, lane) for item in (self, *others)]
            result = self.builder.insert_element(result, self.builder.call(function, args), lane)
        return self.like(result)

    def valid_where(self, mask: Any, exact: Callable[[], "Lanes"]) -> "Lanes":
        """These lanes where the mask holds, and elsewhere `exact()`, which runs only if a lane needs it."""
        builder, packed = self.builder, ir.IntType(WIDTH)
        usual = builder.block
        needed = builder.icmp_unsigned("!=", builder.bitcast(mask, packed), packed(-1))
        with builder.if_then(needed, likely=False):
            mended = self.choose(mask, self, exact())
            rare = builder.block
        result = builder.phi(DOUBLES)
        result.add_incoming(self.value, usual)
        result.add_incoming(mended.value, rare)
        return self.like(result)
