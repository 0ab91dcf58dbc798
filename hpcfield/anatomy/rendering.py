"""Pictures of surfaces as arrays, without a display or a graphics card."""

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.sampling import vertex_normals
from hpcfield.arrays import MM, Floats, Ints, unit
from hpcfield.kernels.jit import kernel

PIXELS = 440
HALF_WIDTH = 110 * MM
_LIGHT = unit(np.array([0.3, -0.3, 1]))  # its direction, in the camera's frame


def to_pixels(camera: Floats, points: Floats) -> Floats:
    """Column, row from the bottom, and depth. The camera is a pose: z looks on, and y is up."""
    local = (points - camera[:3, 3]) @ camera[:3, :3] * [-1, 1, 1]
    return (local / HALF_WIDTH + 1) * PIXELS / 2 - 0.5


def render(camera: Floats, surface: Surface, values: Floats) -> Floats:
    """Two images, (2, row, column): the vertices' values, and the light; NaN off the surface."""
    light = np.abs(vertex_normals(surface) @ camera[:3, :3] @ _LIGHT)
    images = np.full((2, PIXELS, PIXELS), np.nan)
    depth = np.full((PIXELS, PIXELS), np.inf)
    vertices = np.column_stack([to_pixels(camera, surface.vertices), values, light])
    _rasterise(vertices, surface.faces.astype(np.int32), depth, images)
    return images


@kernel
def _rasterise(vertices: Floats, faces: Ints, depth: Floats, images: Floats) -> None:
    for face in faces:
        a, b, c = vertices[face[0]], vertices[face[1]], vertices[face[2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
        left, right = int(min(a[0], b[0], c[0])), int(max(a[0], b[0], c[0]))
        bottom, top = int(min(a[1], b[1], c[1])), int(max(a[1], b[1], c[1]))
        for row in range(max(bottom, 0), min(top + 1, PIXELS)):
            for column in range(max(left, 0), min(right + 1, PIXELS)):
                u = ((column - a[0]) * (c[1] - a[1]) - (row - a[1]) * (c[0] - a[0])) / area
                v = ((b[0] - a[0]) * (row - a[1]) - (b[1] - a[1]) * (column - a[0])) / area
                z = a[2] + u * (b[2] - a[2]) + v * (c[2] - a[2])
                if u >= 0 and v >= 0 and u + v <= 1 and z < depth[row, column]:
                    depth[row, column] = z
                    for layer in range(2):
                        k = 3 + layer
                        images[layer, row, column] = a[k] + u * (b[k] - a[k]) + v * (c[k] - a[k])
