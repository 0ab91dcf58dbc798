"""The report's figures of a group's maps."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpcfield.anatomy import rendering
from hpcfield.anatomy.surfaces.sampling import joined
from hpcfield.arrays import MM, Floats
from hpcfield.coils.poses import oriented
from hpcfield.formats.standard_brain import fsaverage, mni_voxels
from hpcfield.report import drawing

_SIGNED = colormaps["RdBu_r"]


def group_maps(space: str, maps: dict[str, Floats], strongest: Floats) -> Figure:
    """Show some maps side by side, by their titles. A map that has both signs is red and blue.

    They are seen from above the points at which the map `strongest` is highest.
    """
    figure, panels = drawing.grid_of_axes(len(maps), 4, 2.7)
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        known = np.abs(values[np.isfinite(values)])
        top = max(float(np.quantile(known, 0.9995)), 1e-9) if len(known) else 1.0
        is_signed = np.any(values < 0)
        if is_signed:
            scale = ScalarMappable(Normalize(-top, top), _SIGNED)
        else:
            scale = ScalarMappable(Normalize(0, top), drawing.FIELD_COLOURS)
        show = _in_slice if space == "mni" else _on_surface
        show(axes, values, np.nan_to_num(strongest), scale)
        axes.set_title(title, fontsize="medium")
        figure.colorbar(scale, ax=axes, shrink=0.75)
    return figure


def _on_surface(axes: Axes, values: Floats, strongest: Floats, scale: ScalarMappable) -> None:
    surface = joined(fsaverage("pial"))
    middle = surface.vertices.mean(axis=0)
    outwards = np.average(surface.vertices, axis=0, weights=strongest**8 + 1e-30) - middle
    camera = oriented(middle[None], outwards[None] / np.linalg.norm(outwards), np.zeros(1))[0]
    image, light = rendering.render(camera, surface, np.nan_to_num(values))
    drawing.show_lit(axes, scale.to_rgba(np.nan_to_num(image))[..., :3], light)
    axes.set(xlim=(-90, 90), ylim=(-95, 95))


def _in_slice(axes: Axes, values: Floats, strongest: Floats, scale: ScalarMappable) -> None:
    voxels = mni_voxels()
    height = int((voxels.image(strongest) ** 4).sum(axis=(0, 1)).argmax())
    image = np.full(voxels.mask.shape, np.nan)
    image[voxels.mask] = values
    axes.imshow(voxels.mask[..., height].T, "Greys", vmin=0, vmax=6, origin="lower")
    axes.imshow(scale.to_rgba(image[..., height].T), origin="lower")
    z_mm = (voxels.affine[2, 2] * height + voxels.affine[2, 3]) / MM
    axes.text(0, 0, f"L    z = {z_mm:.0f} mm", fontsize="small")
    axes.set_axis_off()
