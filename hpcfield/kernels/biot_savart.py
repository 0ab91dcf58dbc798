"""The law of Biot and Savart: for currents on a grid by FFT, and for straight wires exactly.

On the grid, B = μ₀ ∇ × (G ∗ J) with G = 1/(4πr). Yazdanian et al. (2020) take G's transform,
1/k², on a grid of twice the size. That is exact for currents whose field ends within the grid,
and otherwise adds their periodic images. Cutting G off at the grid's diagonal L changes nothing
within the grid, and makes the transform (1 - cos kL)/k² (Vico, Greengard and Ferrando 2016). With
L of padding there are then no images.
"""

from typing import Literal

import numpy as np
from scipy import fft

from hpcfield.arrays import Floats, blocks
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

Kernel = Literal["free", "periodic"]

MU0 = 4e-7 * np.pi  # T·m/A
_ROWS = 16  # of a plane, which stay in the cache from one transform to the next
_WIRE = 0.5e-3  # m, the radius within which a wire's field falls to zero


def flux_density(currents: Floats, axes: Floats, kind: Kernel) -> Floats:
    """B in T for J in A/m², both (x, y, z, 3) along the world's axes.

    The columns of `axes` are a voxel's edges in m, at right angles. The precision is that of J.
    """
    return _convolved(currents, axes, kind, MU0)


def flux_density_z(currents: Floats, axes: Floats, kind: Kernel) -> Floats:
    """Its z component alone, in half the transforms."""
    return _convolved(currents[..., :2], axes, kind, MU0, wanted=slice(2, 3))[..., 0]


def solenoidal_part(currents: Floats, axes: Floats, kind: Kernel) -> Floats:
    """Helmholtz's projection: J less the gradient that has its sources. Only this part makes B."""
    return _convolved(currents, axes, kind, 1, curls=2)


def curl_error(field: Floats, solenoidal: Floats, axes: Floats) -> float:
    """How far ∇ × B/μ₀, by central differences, is from the solenoidal currents; relative."""
    wrong = solenoidal.copy()
    for axis, dual in enumerate(np.linalg.inv(axes) / MU0):
        wrong -= np.gradient(field, axis=axis) @ np.cross(dual, np.eye(3)).astype(field.dtype)
    return float(np.linalg.norm(wrong) / np.linalg.norm(solenoidal))


def _convolved(
    values: Floats,
    axes: Floats,
    kind: Kernel,
    scale: float,
    curls: int = 1,
    wanted: slice = slice(3),
) -> Floats:
    """The wanted components of that many curls of G ∗ values, whose missing components are zero.

    One axis is transformed as a whole, and the other two plane by plane. So the padded grid, twenty
    times the given one, never exists, and no line of zeros is transformed.
    """
    shape = np.array(values.shape[:3])
    steps = np.linalg.norm(axes, axis=0)
    reach = float(np.linalg.norm(shape * steps))
    real = values.dtype.type
    if kind == "free":
        sizes = [fft.next_fast_len(int(n) + 1, True) for n in shape + reach / steps]
    else:
        sizes = list(2 * shape)
    waves = [2 * np.pi * fft.fftfreq(size, step) for size, step in zip(sizes, steps, strict=True)]
    # The highest wave of an even grid has no sign, and so no derivative.
    signed = [k * (2 * np.arange(len(k)) != len(k)) for k in waves]
    turn = axes / steps
    given = values.shape[3]  # components
    count = len(range(3)[wanted])
    across = [np.outer(signed[axis], turn[:, axis]).astype(real) for axis in range(3)]
    halves = [k[: len(k) // 2 + 1] ** 2 for k in waves]  # G is even
    mirrored = [np.minimum(np.arange(size), size - np.arange(size)) for size in sizes]
    of_columns = np.ascontiguousarray(across[2].T)
    squares = np.add.outer(halves[1], halves[2]).astype(real)
    planes = np.empty((given, len(halves[0]), *shape[1:]), np.result_type(real, 1j))
    result = np.empty((*shape, count), real, order="F")  # as NIfTI stores it

    def forwards(start: int, stop: int) -> None:
        for part in range(given):
            planes[part, :, start:stop] = fft.rfft(values[:, start:stop, :, part], sizes[0], 0)

    def plane(index: int, _: int) -> None:
        square = (squares + real(halves[0][index])).clip(1e-20)
        if kind == "free":
            green = 2 * np.sin(real(reach / 2) * np.sqrt(square)) ** 2 / square
        else:
            green = (square > 1e-20) / square
        green = green.take(mirrored[2], 1)
        k = across[0][index] + across[1]
        narrow = fft.fft(planes[:given, index], sizes[1], 1)
        for rows in blocks(sizes[1], _ROWS):
            spectra = np.zeros((3, len(k[rows]), sizes[2]), planes.dtype)
            spectra[:given, :, : shape[2]] = narrow[:, rows]
            spectra[:given] = fft.fft(spectra[:given], overwrite_x=True)
            for curl in range(curls):
                factor = green[mirrored[1][rows]]
                if curl:  # G counts only once
                    factor = np.ones_like(factor)
                _curl(spectra.view(real), k[rows], of_columns, factor)
            lines = fft.ifft(spectra[wanted], overwrite_x=True)
            narrow[:count, rows] = lines[..., : shape[2]]
        planes[:count, index] = fft.ifft(narrow[:count], axis=1, overwrite_x=True)[:, : shape[1]]

    def backwards(start: int, stop: int) -> None:
        for part, spectra in enumerate(planes[:count]):
            lines = fft.irfft(spectra[:, start:stop], sizes[0], 0)
            result[:, start:stop, :, part] = real(scale) * lines[: shape[0]]

    in_parallel(forwards, shape[1], 4)
    in_parallel(plane, planes.shape[1], 1)
    in_parallel(backwards, shape[1], 4)
    return result


@kernel
def _curl(spectra: Floats, of_rows: Floats, of_columns: Floats, factor: Floats) -> None:
    """spectra = i factor k × spectra, for pairs of real and imaginary parts. k has two terms."""
    for row in range(len(of_rows)):
        x, y, z = spectra[0, row], spectra[1, row], spectra[2, row]
        a, b, c = of_rows[row, 0], of_rows[row, 1], of_rows[row, 2]
        for column in range(factor.shape[1]):
            g, re, im = factor[row, column], 2 * column, 2 * column + 1
            u = g * (a + of_columns[0, column])
            v = g * (b + of_columns[1, column])
            w = g * (c + of_columns[2, column])
            xr, xi, yr, yi, zr, zi = x[re], x[im], y[re], y[im], z[re], z[im]
            x[re], x[im] = w * yi - v * zi, v * zr - w * yr
            y[re], y[im] = u * zi - w * xi, w * xr - u * zr
            z[re], z[im] = v * xi - u * yi, u * yr - v * xr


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
