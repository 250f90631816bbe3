"""Vector exp, log, sin, cos and powers. A call to the C library would handle one number at a time."""

import math
from decimal import Context, Decimal
from fractions import Fraction

from bayesfit.prediction.kernels.lanes import WORDS, Lanes, words

# Adding this rounds a small number to an integer, which then sits in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_ANGLE = 1e6
_MOST_MULTIPLICATIONS = 64


def _split(number: Fraction, parts: int) -> list[float]:
    """Doubles that add up to the number. All but the last have 32 bits, so small multiples are exact."""
    pieces = []
    for _ in range(parts - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - 32)
        pieces.append(float(number // unit * unit))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


_LN2 = _split(Fraction(Decimal(2).ln(Context(prec=50))), 2)
_HALF_PI = _split(Fraction("3.14159265358979323846264338327950288419716939937510582097494459") / 2, 4)


def _reduced(x: Lanes, period: list[float]) -> tuple[Lanes, Lanes]:
    """x less the nearest multiple n of the period, and n + _ROUNDER."""
    shifted = x.fma(1 / sum(period), _ROUNDER)
    multiple = shifted - _ROUNDER
    for piece in period:
        x = multiple.fma(-piece, x)
    return x, shifted


def exp(x: Lanes) -> Lanes:
    builder = x.builder
    rest, shifted = _reduced(x.unless(x.compare(">", 710), 710).unless(x.compare("<", -746), -746), _LN2)
    series = rest.polynomial([1 / math.factorial(k) for k in range(1, 14)]).fma(rest, 1)
    # Two factors, since 2ⁿ alone is no normal number at the ends of the range.
    n = builder.sub(shifted.bits, x.like(x.lift(_ROUNDER)).bits)
    half = builder.ashr(n, words(1))
    for power in (half, builder.sub(n, half)):
        series = series * x.from_bits(builder.shl(builder.add(power, words(1023)), words(52)))
    return series


def log(x: Lanes) -> Lanes:
    builder = x.builder
    subnormal = x.compare("<", 2.0**-1022)
    bits = x.unless(subnormal, x * 2.0**54).bits
    # x = 2ⁿ·m with m between √½ and √2, and log m = 2 artanh((m − 1)/(m + 1)).
    n = builder.ashr(builder.sub(bits, x.like(x.lift(math.sqrt(0.5))).bits), words(52))
    f = x.from_bits(builder.sub(bits, builder.shl(n, words(52)))) - 1
    power = x.from_bits(builder.add(n, x.like(x.lift(_ROUNDER)).bits)) - x.choose(
        subnormal, _ROUNDER + 54, _ROUNDER
    )
    s = f / (f + 2)
    tail = (s * s).polynomial([2 / (2 * k + 3) for k in range(10)]).fma(s * s, -f)
    result = power.fma(_LN2[0], power.fma(_LN2[1], s * tail) + f)
    special = x.unless(x.compare("<", 0), math.nan).unless(x.compare("==", 0), -math.inf)
    return x.choose(builder.and_(x.compare(">", 0), x.compare("<", math.inf)), result, special)


def sin_and_cos(x: Lanes) -> tuple[Lanes, Lanes]:
    """Both at once, since the derivative of either needs the other."""
    builder = x.builder
    rest, shifted = _reduced(x, _HALF_PI)
    square = rest * rest
    odd = square.polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]).fma(
        square * rest, rest
    )
    even = square.polynomial([(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]).fma(square, 1)
    swap = builder.icmp_unsigned("!=", builder.and_(shifted.bits, words(1)), WORDS(None))
    small = abs(x).compare("<=", _LARGEST_ANGLE)

    def signed(value: Lanes, quarter_turns: int) -> Lanes:
        half_turn = builder.and_(builder.add(shifted.bits, words(quarter_turns)), words(2))
        return x.from_bits(builder.xor(value.bits, builder.shl(half_turn, words(62))))

    sine, cosine = signed(x.choose(swap, even, odd), 0), signed(x.choose(swap, odd, even), 1)
    return sine.valid_where(small, lambda: x.libm("sin")), cosine.valid_where(small, lambda: x.libm("cos"))


def power(base: Lanes, exponent: Lanes, log_base: Lanes | None = None) -> Lanes:
    """exp(y log x), whose relative error grows with |y log x| to 2e-13 at the ends of the range."""
    product = exponent * (log_base or log(base))
    return exp(product).valid_where(abs(product).compare("<", math.inf), lambda: base.libm("pow", exponent))


def constant_power(base: Lanes, exponent: float) -> Lanes:
    """Whole powers by multiplication, and ½ by the square root as NumPy does."""
    if exponent == 0.5:
        return base.intrinsic("sqrt")
    if not exponent.is_integer() or abs(exponent) > _MOST_MULTIPLICATIONS:
        return power(base, base.like(base.lift(exponent)))
    if exponent == 0:
        return base.like(base.lift(1))
    factor = result = base if exponent > 0 else 1 / base
    for digit in f"{int(abs(exponent)):b}"[1:]:
        result = result * result * factor if digit == "1" else result * result
    return result
