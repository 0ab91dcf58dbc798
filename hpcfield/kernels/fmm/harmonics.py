"""Real harmonic polynomials, and their derivatives, at points held in vector lanes.

With w = x + iy, R(m, m) = wᵐ and (l - m + 1) R(l + 1, m) = (2l + 1) z R(l, m) - (l + m) r²
R(l - 1, m), up to a factor that keeps the values near one. Real and imaginary parts each give a
polynomial, (degree + 1)² in all.
"""

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.kernels.jit import inlined
from hpcfield.kernels.simd import LANES, load, splat, store


def recurrence(degree: int) -> Floats:
    """The factors of z R(l, m) and r² R(l - 1, m), (m, l, 2), in Schmidt's normalisation."""
    m, n = np.indices((degree + 1, degree + 1))
    above = np.sqrt(np.maximum((n + 1) ** 2 - m**2, 1))
    factors = [(2 * n + 1) / above, np.sqrt(np.maximum(n**2 - m**2, 0)) / above]
    return np.stack(factors, axis=-1).astype(np.float32)


def harmonics(degree: int, points: Floats) -> Floats:
    """The polynomials at points, (n, 3), as (n, (degree + 1)²) in float64."""
    factors = recurrence(degree).astype(np.float64)
    x, y, z = points.T
    square = x * x + y * y + z * z
    columns = []
    for m in range(degree + 1):
        power = (x + 1j * y) ** m
        before = np.zeros_like(z)
        value = np.ones_like(z)
        for n in range(m, degree + 1):
            columns += [value * power.real, value * power.imag] if m else [value]
            before, value = value, factors[m, n, 0] * z * value - factors[m, n, 1] * square * before
    return np.column_stack(columns)


@inlined
def tabulate(factors: Floats, frame: Floats, count: int, slopes: bool, table: Floats) -> None:
    """Fill table[polynomial, point] for the first `count` columns of a frame.

    A frame's rows are x, y, z and a direction, along which `slopes` differentiates.
    """
    stride, width = frame.shape[1] // LANES, table.shape[1] // LANES
    for group in range(-(-count // LANES)):
        x, y, z = load(frame, group), load(frame, stride + group), load(frame, 2 * stride + group)
        dx, dy = load(frame, 3 * stride + group), load(frame, 4 * stride + group)
        dz = load(frame, 5 * stride + group)
        square, dsquare = x * x + y * y + z * z, 2 * (x * dx + y * dy + z * dz)
        real, imag, dreal, dimag = splat(1), splat(0), splat(0), splat(0)
        at = group
        for m in range(len(factors)):
            before, value, dbefore, dvalue = splat(0), splat(1), splat(0), splat(0)
            for n in range(m, len(factors)):
                store(table, at, dvalue * real + value * dreal if slopes else value * real)
                at += width
                if m:
                    store(table, at, dvalue * imag + value * dimag if slopes else value * imag)
                    at += width
                a, b = factors[m, n, 0], factors[m, n, 1]
                if slopes:
                    slope = a * (dz * value + z * dvalue) - b * (
                        dsquare * before + square * dbefore
                    )
                    dbefore, dvalue = dvalue, slope
                before, value = value, a * z * value - b * square * before
            dreal, dimag = (
                dreal * x + real * dx - dimag * y - imag * dy,
                dreal * y + real * dy + dimag * x + imag * dx,
            )
            real, imag = real * x - imag * y, real * y + imag * x
