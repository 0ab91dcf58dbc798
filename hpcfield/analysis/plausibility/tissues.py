"""The order and the volumes of a head's tissues."""

from collections.abc import Collection, Mapping
from itertools import combinations, product

from hpcfield.analysis.measures import CM3
from hpcfield.analysis.plausibility.doubts import Doubt
from hpcfield.analysis.plausibility.layers import Layers
from hpcfield.anatomy.tissues import (
    BONE,
    CSF,
    GREY_MATTER,
    SCALP,
    WHITE_MATTER,
    tissue_name,
    tissue_tag,
)

_COMPACT_BONE = tissue_tag("compact_bone")
_SPONGY_BONE = tissue_tag("spongy_bone")
_SKULL = (BONE, _COMPACT_BONE, _SPONGY_BONE)
_FROM_INSIDE = ((WHITE_MATTER,), (GREY_MATTER,), (CSF,), _SKULL, (SCALP,))
_CLEARLY = 0.75  # of the directions
_VENTRICLES = 0.15  # of the brain's volume: less CSF than this may all lie within the brain
_SMALLEST_HEAD_CM3 = 500  # anything smaller is a phantom or an animal's, whose sizes are unknown
_BRAIN_CM3 = (250, 2500)  # from a newborn's to a ball that fills an adult's skull
_MOST_CM3 = {"eyes": 80, "blood": 400, "csf": 1500, "cartilage": 300}
# headreco numbers air 11 and 12, which charm's cartilage and fat have. It has none of 7 to 10.
_HEADRECO_AIR = (11, 12)
_CHARM_ONLY = (7, 8, 9, 10)
_USUAL_LAYERS = {
    3: ("grey_matter", "bone", "scalp"),
    4: ("grey_matter", "csf", "bone", "scalp"),
    5: ("white_matter", "grey_matter", "csf", "bone", "scalp"),
    6: ("white_matter", "grey_matter", "csf", "spongy_bone", "compact_bone", "scalp"),
}


def tissue_doubts(
    layers: Layers,
    place: object,
    own_conductivities: Collection[int] = (),
    tags_by_label: Mapping[int, int] | None = None,
) -> list[Doubt]:
    """Check that tissues lie as in a head, and are about as large.

    A tag with a conductivity of the user's own may stand for any tissue, so less is asked of it.
    `tags_by_label` is the table that made the tags, if there was one.
    """
    if misplaced := _misplaced_pairs(layers):
        inner, outer = misplaced[0]
        cause = f"{_named(inner)} lies outside {_named(outer)}, which it does in no head."
        is_impossible = any(not set(pair) <= set(own_conductivities) for pair in misplaced)
        remedy = _renumbering(layers, tags_by_label)
        return [Doubt("tissues", f"{place}: {cause} {remedy}", is_impossible)]
    usual = set(layers.volumes) - set(own_conductivities)
    texts = _air_as_tissue(layers, usual)
    if sum(layers.volumes.values()) > _SMALLEST_HEAD_CM3 * CM3:
        texts += _missing_layers(layers, usual, tags_by_label) or _odd_volumes(layers, usual)
    return [Doubt("tissues", f"{place}: {text}") for text in texts]


def _named(tag: int) -> str:
    return f"{tissue_name(tag)} (tag {tag})"


def _brain_volume(layers: Layers) -> float:
    return layers.volumes.get(WHITE_MATTER, 0) + layers.volumes.get(GREY_MATTER, 0)


def _misplaced_pairs(layers: Layers) -> list[tuple[int, int]]:
    """List pairs of tissues of which the first should lie inside the second, and does not."""
    may_be_ventricles = layers.volumes.get(CSF, 0) < _VENTRICLES * _brain_volume(layers)
    pairs = []
    for inner_tags, outer_tags in combinations(_FROM_INSIDE, 2):
        for inner, outer in product(inner_tags, outer_tags):
            if outer == CSF and may_be_ventricles:
                continue
            if layers.share_outside(inner, outer) > _CLEARLY:
                pairs.append((inner, outer))
    return pairs


def _renumbering(layers: Layers, tags_by_label: Mapping[int, int] | None) -> str:
    """Word the remedy, with the table that fits the layers if their count is a usual one."""
    where = (
        "A label volume takes it under [mesh] in a study, as `tissues` in Python, or as a CSV for "
        "`hpcfield mesh --tissues`. In a mesh, renumber the volumes or name their physical groups."
    )
    ordered = layers.from_inside()
    if len(ordered) not in _USUAL_LAYERS:
        return f"Give a table from the labels to their tissues. {where}"
    names = dict(zip(ordered, _USUAL_LAYERS[len(ordered)], strict=True))
    labels = tags_by_label or {tag: tag for tag in layers.volumes}
    entries = ", ".join(
        f'{label} = "{names.get(tag, tissue_name(tag) if tag else "air")}"'
        for label, tag in labels.items()
    )
    return f"This table would fit its layers: tissues = {{ {entries} }}. {where}"


def _air_as_tissue(layers: Layers, usual: set[int]) -> list[str]:
    if layers.volumes.keys() & set(_CHARM_ONLY):
        return []
    return [
        f"tag {tag} conducts as {tissue_name(tag)}, but the other tags are those of headreco, "
        f"where it is air. If it is air, give it a small conductivity, as in --conductivity "
        f"{tag}=1e-6, or make it 'air' in the table of tissues."
        for tag in _HEADRECO_AIR
        if tag in usual
    ]


def _missing_layers(
    layers: Layers, usual: set[int], tags_by_label: Mapping[int, int] | None
) -> list[str]:
    ordered = layers.from_inside()
    if not ordered or ordered[-1] not in usual & {WHITE_MATTER, GREY_MATTER, CSF, *_SKULL}:
        return []
    missing = "scalp" if ordered[-1] in _SKULL else "skull and no scalp"
    return [
        f"its outermost layer is {_named(ordered[-1])}. It has no {missing}, so a coil would lie "
        "too near the brain. Give a segmentation of the whole head, or else say what the labels "
        f"are. {_renumbering(layers, tags_by_label)}"
    ]


def _odd_volumes(layers: Layers, usual: set[int]) -> list[str]:
    remedy = "Check which tissue each label is, and the size of the voxels."
    if not usual & {WHITE_MATTER, GREY_MATTER}:
        return []  # a phantom, such as SimNIBS's sphere of three layers
    texts = []
    brain_cm3 = _brain_volume(layers) / CM3
    least, most = _BRAIN_CM3
    if SCALP in usual and not least < brain_cm3 < most:
        texts.append(
            f"white and grey matter have {brain_cm3:,.0f} cm³, and a human brain has {least} to "
            f"{most:,}. {remedy}"
        )
    for name, most in _MOST_CM3.items():
        tag = tissue_tag(name)
        if tag in usual and layers.volumes[tag] > most * CM3:
            texts.append(
                f"{_named(tag)} has {layers.volumes[tag] / CM3:,.0f} cm³, and in a head it has "
                f"less than {most:,}. {remedy}"
            )
    if _SPONGY_BONE in usual and layers.share_outside(_SPONGY_BONE, _COMPACT_BONE) > _CLEARLY:
        texts.append(f"{_named(_SPONGY_BONE)} lies outside {_named(_COMPACT_BONE)}. {remedy}")
    return texts
