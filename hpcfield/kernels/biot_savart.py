"""The law of Biot and Savart: for currents on a grid by FFT, and for straight wires exactly.

On the grid, B = μ₀ ∇ × (G ∗ J) with G = 1/(4πr). Yazdanian et al. (2020) take G's transform,
1/k², on a grid of twice the size. That is exact for currents whose field ends within the grid,
and otherwise adds their periodic images. Cutting G off at the grid's diagonal L changes nothing
within the grid, and makes the transform (1 - cos kL)/k² (Vico, Greengard and Ferrando 2016). With
L of padding there are then no images.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy import fft

from hpcfield.arrays import Floats
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

Kernel = Literal["free", "periodic"]

MU0 = 4e-7 * np.pi  # T·m/A
_WIRE = 0.5e-3  # m, the radius within which a wire's field falls to zero

# From the world's wave vector and the components' transforms to those of the result.
Symbol = Callable[[Sequence[Floats], Sequence[Floats]], Sequence[Floats]]


def _cross(k: Sequence[Floats], j: Sequence[Floats]) -> Sequence[Floats]:
    return [k[1] * j[2] - k[2] * j[1], k[2] * j[0] - k[0] * j[2], k[0] * j[1] - k[1] * j[0]]


def flux_density(currents: Floats, axes: Floats, kind: Kernel) -> Floats:
    """B in T for J in A/m², both (x, y, z, 3) along the world's axes.

    The columns of `axes` are a voxel's edges in m, at right angles. The precision is that of J.
    """
    return _convolved(currents, axes, kind, _cross, 1j * MU0)


def flux_density_z(currents: Floats, axes: Floats, kind: Kernel) -> Floats:
    """Its z component alone, in half the transforms."""

    def symbol(k: Sequence[Floats], j: Sequence[Floats]) -> Sequence[Floats]:
        return [k[0] * j[1] - k[1] * j[0]]

    return _convolved(currents[..., :2], axes, kind, symbol, 1j * MU0)[..., 0]


def solenoidal_part(currents: Floats, axes: Floats, kind: Kernel) -> Floats:
    """Helmholtz's projection: J less the gradient that has its sources. Only this part makes B."""
    return _convolved(currents, axes, kind, lambda k, j: _cross(k, _cross(k, j)), -1)


def curl_error(field: Floats, solenoidal: Floats, axes: Floats) -> float:
    """How far ∇ × B/μ₀, by central differences, is from the solenoidal currents; relative."""
    wrong = solenoidal.copy()
    for axis, dual in enumerate(np.linalg.inv(axes) / MU0):
        wrong -= np.gradient(field, axis=axis) @ np.cross(dual, np.eye(3)).astype(field.dtype)
    return float(np.linalg.norm(wrong) / np.linalg.norm(solenoidal))


def _convolved(
    values: Floats, axes: Floats, kind: Kernel, symbol: Symbol, scale: complex
) -> Floats:
    """One axis is transformed as a whole, and the other two plane by plane.

    So the padded grid, twenty times the given one, never exists, and no line of zeros is
    transformed.
    """
    shape, steps = np.array(values.shape[:3]), np.linalg.norm(axes, axis=0)
    reach, real = float(np.linalg.norm(shape * steps)), values.dtype.type
    sizes = [fft.next_fast_len(int(n) + 1, True) for n in shape + reach / steps]
    sizes = sizes if kind == "free" else list(2 * shape)
    waves = [2 * np.pi * fft.fftfreq(size, step) for size, step in zip(sizes, steps, strict=True)]
    # The highest wave of an even grid has no sign, and so no derivative.
    signed = [k * (2 * np.arange(len(k)) != len(k)) for k in waves]
    turn, count = axes / steps, len(symbol([np.ones(1)] * 3, [np.ones(1)] * 3))
    across = [np.add.outer(row[1] * signed[1], row[2] * signed[2]).astype(real) for row in turn]
    squares = np.add.outer(waves[1] ** 2, waves[2] ** 2).astype(real)
    planes = np.empty((3, sizes[0] // 2 + 1, *shape[1:]), np.result_type(real, 1j))
    result = np.empty((*shape, count), real)

    def forwards(start: int, stop: int) -> None:
        for part in range(values.shape[3]):
            planes[part, :, start:stop] = fft.rfft(values[:, start:stop, :, part], sizes[0], 0)

    def plane(index: int, _: int) -> None:
        spectra = fft.fft(fft.fft(planes[: values.shape[3], index], sizes[1], 1), sizes[2], 2)
        square = (squares + real(waves[0][index] ** 2)).clip(1e-20)
        if kind == "free":
            green = 2 * np.sin(real(reach / 2) * np.sqrt(square)) ** 2 / square
        else:
            green = (square > 1e-20) / square
        k = [across[a] + real(turn[a, 0] * signed[0][index]) for a in range(3)]
        for part, spectrum in enumerate(symbol(k, list(spectra))):
            rows = fft.ifft(spectrum * green, axis=1, overwrite_x=True)[:, : shape[2]]
            planes[part, index] = scale * fft.ifft(rows, axis=0)[: shape[1]]

    def backwards(start: int, stop: int) -> None:
        for part in range(count):
            lines = fft.irfft(planes[part, :, start:stop], sizes[0], 0)
            result[:, start:stop, :, part] = lines[: shape[0]]

    in_parallel(forwards, shape[1], 4)
    in_parallel(plane, planes.shape[1], 1)
    in_parallel(backwards, shape[1], 4)
    return result


def wire_field_z(path: Floats, points: Floats) -> Floats:
    """Bz in T at points, (n, 3), of one ampere along a polygon, (m, 3), which is not closed."""
    sums = np.zeros(len(points))
    in_parallel(
        _wire_z, len(points), 65536, path.astype(np.float64), points.astype(np.float64), sums
    )
    return MU0 / (4 * np.pi) * sums


@kernel
def _wire_z(start: int, stop: int, path: Floats, points: Floats, sums: Floats) -> None:
    for p in range(start, stop):
        x = y = z = a = 0.0
        for c in range(len(path)):
            u, v, w = (
                points[p, 0] - path[c, 0],
                points[p, 1] - path[c, 1],
                points[p, 2] - path[c, 2],
            )
            b = np.sqrt(u * u + v * v + w * w + _WIRE**2)
            if c:
                apart = a * b * (a * b + x * u + y * v + z * w + _WIRE**2)
                sums[p] += (x * v - y * u) * (a + b) / apart
            x, y, z, a = u, v, w, b
