"""The arithmetic that is written by hand: exp and log on vectors, and the Hermitian product."""

import math

from torchbidir.engines.cpu.ir import Function, Integer, Module

Complex = tuple[str, str]

# For 32 and 64 bits: the bits of the fraction, and the exponent's bias.
_FORMATS = {32: (23, 127), 64: (52, 1023)}


def _polynomial(f: Function, x: str, coefficients: list[float]) -> str:
    total = f.module.number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = f.math("fma", total, x, f.module.number(coefficient))
    return total


def _bits(f: Function, op: str, x: str, n: int) -> str:
    m = f.module
    return f.let(f"{op} {m.whole} {x}, {m.splat(f'i{m.bits}', n)}")


def exp(f: Function, x: str) -> str:
    """2ⁿ·exp(r), with |r| ≤ ln 2 / 2 and a series."""
    m, number = f.module, f.module.number
    fraction, bias = _FORMATS[m.bits]
    # At these ends 2ⁿ⁻¹ has the bits of 0, and the product overflows. NaN fails both comparisons.
    low, high = number((1 - bias) * math.log(2)), number((bias + 1.25) * math.log(2))
    x = f.select(f.real("fcmp olt", x, low), low, x)
    x = f.select(f.real("fcmp ogt", x, high), high, x)
    # Adding this rounds to a whole number, and leaves the exponent of 2ⁿ⁻¹ in the last bits.
    shift = 1.5 * 2**fraction + bias - 1
    shifted = f.math("fma", x, number(1 / math.log(2)), number(shift))
    n = f.real("fsub", shifted, number(shift))
    rest = f.math("fma", n, number(-0.693359375), x)
    rest = f.math("fma", n, number(2.121944400546905827679e-4), rest)
    series = _polynomial(f, rest, [2 / math.factorial(k) for k in range(8 if m.bits == 32 else 14)])
    scale = _bits(f, "shl", f.let(f"bitcast {m.real} {shifted} to {m.whole}"), fraction)
    return f.real("fmul", series, f.let(f"bitcast {m.whole} {scale} to {m.real}"))


def log(f: Function, x: str) -> str:
    """n·ln 2 + 2·artanh((u − 1)/(u + 1)), for x = 2ⁿ·u with u within √2 of 1."""
    m, number = f.module, f.module.number
    fraction, bias = _FORMATS[m.bits]
    bits = f.let(f"bitcast {m.real} {x} to {m.whole}")
    root_half = ((bias - 1) << fraction) + int((math.sqrt(2) - 1) * 2**fraction)
    exponent = _bits(f, "ashr", _bits(f, "sub", bits, root_half), fraction)
    unit = f.let(f"sub {m.whole} {bits}, {_bits(f, 'shl', exponent, fraction)}")
    unit = f.let(f"bitcast {m.whole} {unit} to {m.real}")
    ratio = f.real("fdiv", f.real("fsub", unit, number(1)), f.real("fadd", unit, number(1)))
    terms = [2 / (2 * k + 1) for k in range(5 if m.bits == 32 else 11)]
    series = f.real("fmul", ratio, _polynomial(f, f.real("fmul", ratio, ratio), terms))
    result = f.math("fma", f.let(f"sitofp {m.whole} {exponent} to {m.real}"), number(math.log(2)), series)
    result = f.select(f.real("fcmp ueq", x, number(math.inf)), x, result)
    result = f.select(f.real("fcmp olt", x, number(0)), number(math.nan), result)
    return f.select(f.real("fcmp oeq", x, number(0)), number(-math.inf), result)


def erf(f: Function, x: str) -> str:
    """The C library's, a lane at a time."""
    m = f.module
    name = "erff" if m.bits == 32 else "erf"
    m.definitions[name] = f"declare {m.scalar} @{name}({m.scalar})"
    if m.lanes == 1:
        return f.call(name, f"{m.scalar} {x}", result=m.scalar)
    for lane in range(m.lanes):
        one = f.let(f"extractelement {m.real} {x}, i32 {lane}")
        one = f.call(name, f"{m.scalar} {one}", result=m.scalar)
        x = f.let(f"insertelement {m.real} {x}, {m.scalar} {one}, i32 {lane}")
    return x


def triangle_times(m: Module, size: int, strides: tuple[int, ...]) -> str:
    """Name the function of y = (L + Lᴴ)·x. It takes y, then the real and imaginary parts of L and of x.

    Each entry is read once for both its places, and a few rows share each load of x and y. The order of the
    additions does not depend on how many.
    """
    name = f"triangle_times.{size}." + ".".join(map(str, strides)).replace("-", "m")
    if name not in m.definitions:
        rows = 4 if m.registers >= 32 else 2
        first = size % rows or rows
        with m.function(name, "ptr noalias %y", *[f"ptr %plane{k}" for k in range(4)]) as f:
            product = _Product(f, size, strides)
            product.rows(0, first)
            if first < size:
                with f.loop(size, first, rows) as loop:
                    product.rows(loop.index, rows)
    return name


class _Product:
    def __init__(self, f: Function, size: int, strides: tuple[int, ...]) -> None:
        self.f, self.size, self.strides = f, size, strides

    def rows(self, top: Integer, count: int) -> None:
        f = self.f
        rows = [f.integer("add", top, k) for k in range(count)]
        starts = [f.integer("lshr", f.integer("mul", i, f.integer("add", i, -1)), 1) for i in rows]
        own = [self._load(2, i) for i in rows]
        sums = [(f.module.number(0),) * 2] * count

        def column(j: Integer, x: Complex, y: Complex, below: range) -> Complex:
            for k in below:
                entry = self._load(0, f.integer("add", starts[k], j))
                sums[k] = self._add_product(sums[k], entry, x)
                y = self._add_product(y, (entry[0], f.real("fneg", entry[1])), own[k])
            return y

        if top != 0:
            with f.loop(top, carried=[part for pair in sums for part in pair]) as loop:
                sums[:] = zip(loop.carried[::2], loop.carried[1::2], strict=True)
                re, im = map(f.load, self._result(loop.index))
                self._store(loop.index, column(loop.index, self._load(2, loop.index), (re, im), range(count)))
                loop.carried = [part for pair in sums for part in pair]
        for k, i in enumerate(rows):
            self._store(i, column(i, own[k], sums[k], range(k + 1, count)))

    def _load(self, plane: int, at: Integer) -> Complex:
        f = self.f
        re, im = (
            f.load(f.at(f"%plane{k}", f.integer("mul", at, self.strides[k]))) for k in (plane, plane + 1)
        )
        return re, im

    def _result(self, at: Integer) -> Complex:
        real = self.f.at("%y", at)
        return real, self.f.at(real, self.size)

    def _store(self, at: Integer, y: Complex) -> None:
        for part, pointer in zip(y, self._result(at), strict=True):
            self.f.store(part, pointer)

    def _add_product(self, total: Complex, a: Complex, b: Complex) -> Complex:
        f = self.f
        re = f.math("fma", f.real("fneg", a[1]), b[1], f.math("fma", a[0], b[0], total[0]))
        return re, f.math("fma", a[1], b[0], f.math("fma", a[0], b[1], total[1]))
