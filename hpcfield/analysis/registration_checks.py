"""Figures by which a reader can judge a deformable registration."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.deformable import least_jacobian, tissue_overlaps
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.volumes import Volume

_POOR_TISSUE_OVERLAP = 0.6  # healthy adults reach about 0.75


@dataclass(frozen=True)
class RegistrationResult:
    """Dice's coefficients of a head's tissues and the template's, before and after deforming."""

    grey_affine: float
    grey_deformed: float
    white_affine: float
    white_deformed: float
    least_jacobian: float  # relative to the affine fit; the warp would fold below zero
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, head: Head, template: Volume, mni: MniMap) -> "RegistrationResult":
        """Compare a deformable registration with the affine fit that it started from."""
        assert mni.warp
        grey_affine, white_affine = tissue_overlaps(head, template, MniMap(mni.affine))
        grey, white = tissue_overlaps(head, template, mni)
        voxel_volume = np.linalg.det((mni.affine @ mni.warp.affine)[:3, :3])
        jacobian = least_jacobian(mni.warp.values / np.float32(np.cbrt(voxel_volume)))
        warnings = []
        if min(grey, white) < _POOR_TISSUE_OVERLAP:
            warnings.append(
                f"after the registration, grey matter overlaps the template's by only {grey:.0%}, "
                f"and white matter by {white:.0%}. Check the tissues' labels, and look at the "
                "target in the report."
            )
        return cls(grey_affine, grey, white_affine, white, jacobian, tuple(warnings))

    @property
    def headline(self) -> str:
        """The result in a few words."""
        return (
            f"grey matter overlaps by {self.grey_deformed:.0%}, white by {self.white_deformed:.0%}"
        )
