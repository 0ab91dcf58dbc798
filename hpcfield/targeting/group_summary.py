"""What a common placement costs each subject, and how sure that is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.targeting.group import Choice

_INTERVAL = (0.025, 0.975)


def summarise(
    choice: Choice, values: Floats, own: Floats, coordinates: Floats, offsets_mm: Floats,
    angles_deg: Floats, *, signed: bool, names: Sequence[str], doses: Floats,
) -> dict[str, Any]:  # fmt: skip
    """`values` is (subject, pose), and `own` each subject's optimum.

    Unless the objective is `signed`, a coil turned by 180° counts as the same in the intervals.
    """
    losses, subjects = (own[:, None] - values) / np.abs(own[:, None]), np.arange(len(own))
    position, angle = divmod(choice.best, len(angles_deg))
    positions, angles = np.divmod(choice.resampled, len(angles_deg))
    period = 360 if signed else 180
    turns = (angles_deg[angles] - angles_deg[angle] + period / 2) % period - period / 2
    loss, left_out = losses[:, choice.best], losses[subjects, choice.left_out]
    several = len(own) > 1

    def interval(samples: Floats) -> list[float] | None:
        return np.quantile(samples, _INTERVAL).tolist() if several else None

    return {
        "nasion_inion": coordinates[position, 0],
        "left_right": coordinates[position, 1],
        "midline_deg": angles_deg[angle],
        "offset_mm": offsets_mm[position].tolist(),
        "score": float(choice.scores[choice.best]),
        "mean_loss": float(loss.mean()),
        "worst_loss": float(loss.max()),
        "new_subject_loss": float(left_out.mean()) if several else None,
        "intervals_95": {
            "nasion_inion": interval(coordinates[positions, 0]),
            "left_right": interval(coordinates[positions, 1]),
            "midline_deg": interval(angles_deg[angle] + turns),
            "mean_loss": interval(
                (choice.counts * losses[:, choice.resampled].T).sum(1) / len(own)
            ),
            "new_subject_loss": interval(choice.counts @ left_out / len(own)),
        },
        "participants": {
            name: {
                "value": float(values[row, choice.best]),
                "own_optimum": float(own[row]),
                "loss": float(loss[row]),
                "left_out_loss": float(left_out[row]) if several else None,
                "didt_a_per_us": float(doses[row]) if np.isfinite(doses[row]) else None,
            }
            for row, name in enumerate(names)
        },
    }
