"""The names and default lengths that the options share with the numerical core."""

from typing import Literal

ObjectiveKind = Literal[
    "magnitude", "direction", "normal", "mean-magnitude", "network", "map", "focality"
]
SCORES = ("network", "map", "focality")  # the objectives that judge the hot spot, and have no unit
GroupRule = Literal["mean", "worst", "quantile"]
Distribution = Literal["uniform", "gaussian"]
TensorMapping = Literal["vn", "dir", "mc"]
Check = Literal["tissues", "coil", "poses", "cap", "warp", "region"]  # of plausibility

COIL_DISTANCE_MM = 4.0  # from the hair to the coil's origin
NORMAL_RADIUS_MM = 12.0  # over which the scalp's normals are averaged
MESH_SIZE_MM = 1.7  # of the elements at the cortex
