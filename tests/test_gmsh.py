import itertools
import re
import struct

import numpy as np
import pytest
from gmsh_program import write_slabs
from hypothesis import given
from hypothesis import strategies as st

from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.tetrahedra import signed_volumes
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import InputError
from hpcfield.formats.gmsh import count_nodes, read_gmsh, write_gmsh
from hpcfield.formats.memory import memory_file
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver

NODES = {10: (0, 0, 0), 7: (90, 0, 0), 30: (0, 90, 0), 31: (0, 0, 90), 99: (90, 90, 90)}
ELEMENTS = [  # number, type, tags, nodes
    (1, 15, (0, 1), (10,)),
    (2, 2, (1005, 1005), (10, 7, 30)),
    (5, 4, (2, 2), (10, 7, 30, 31)),
    (6, 1, (0, 1), (10, 7)),
    (8, 4, (5, 1, 0), (7, 30, 31, 99)),
]


def ascii_v2():
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "1", '3 2 "GM"']
    lines += ["$EndPhysicalNames", "$Nodes", "5"]
    lines += [" ".join(map(str, [number, *at])) for number, at in NODES.items()]
    lines += ["$EndNodes", "$Elements", "5"]
    lines += [
        " ".join(map(str, [n, kind, len(tags), *tags, *at])) for n, kind, tags, at in ELEMENTS
    ]
    return "\n".join([*lines, "$EndElements", ""]).encode()


def binary_v2(gap):
    data = b"$MeshFormat\n2.2 1 8\n\1\0\0\0\n$EndMeshFormat\n$Nodes\n5\n"
    data += b"".join(struct.pack("<i3d", number, *at) for number, at in NODES.items())
    data += gap + b"$EndNodes\n$Elements\n5\n"
    for number, kind, tags, at in ELEMENTS:
        data += np.array([kind, 1, len(tags), number, *tags, *at], "<i4").tobytes()
    return data + gap + b"$EndElements\n"


@pytest.mark.parametrize(
    "data",
    [
        ascii_v2(),
        b"\xef\xbb\xbf" + ascii_v2().replace(b"\n", b"\r\n"),
        binary_v2(b""),
        binary_v2(b"\n"),
    ],
    ids=["ascii", "windows", "simnibs", "gmsh"],
)
def test_version_2_with_gaps_and_other_elements(tmp_path, data):
    (tmp_path / "m.msh").write_bytes(data)
    mesh = read_gmsh(tmp_path / "m.msh")
    expected = [[NODES[node] for node in ELEMENTS[row][3]] for row in (2, 4)]
    np.testing.assert_allclose(mesh.nodes[mesh.tets] * 1000, expected)
    assert (mesh.tags.tolist(), mesh.numbers.tolist()) == ([2, 5], [5, 8])
    assert count_nodes(tmp_path / "m.msh") == 5


def test_three_encodings_of_one_sphere_agree(shared):
    paths = sorted(shared.glob("data/gmsh/*.msh"))
    heads = [make_head(read_gmsh(path)) for path in paths]
    assert [count_nodes(path) for path in paths] == [4556] * 3
    for head in heads:
        volumes = [head.volumes(np.flatnonzero(head.tags <= tag)).sum() for tag in (3, 4, 5)]
        np.testing.assert_allclose(
            volumes, 4e-9 / 3 * np.pi * np.array([85, 90, 95]) ** 3, rtol=0.01
        )
        np.testing.assert_allclose(head.nodes, heads[0].nodes, atol=1e-12)


def test_written_meshes_read_back(tmp_path):
    mesh = phantom(0, 3)
    write_gmsh(tmp_path / "m.msh", mesh)
    again = read_gmsh(tmp_path / "m.msh")
    np.testing.assert_allclose(again.nodes[again.tets], mesh.nodes[mesh.tets])
    np.testing.assert_array_equal(again.tags, mesh.tags)


@given(st.booleans(), st.floats(0, 0.99))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, binary, share):
    data, path = (
        binary_v2(b"") if binary else ascii_v2(),
        tmp_path_factory.getbasetemp() / "cut.msh",
    )
    path.write_bytes(data[: int(share * (len(data) - 1))])
    with pytest.raises(InputError, match=r"cut\.msh: "):
        read_gmsh(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"2.2 0 8", b"4 0 8", "version 4 cannot be read"),
        (b"$MeshFormat", b"solid", "not a Gmsh mesh"),
        (b"31 99\n", b"31 98\n", "element 8 uses node 98"),
        (b"\n30 0 90", b"\n31 0 90", "two nodes have the number 31"),
        (b"\n5 4 2", b"\n5 11 2", "first-order tetrahedra"),
        (b"$Nodes\n5", b"$Nodes\n5000000000", "over the limit"),
        (b"90 90 90", b"90 9,0 90", r"\$Nodes is cut off or damaged"),
    ],
)
def test_bad_files_say_what_is_wrong(tmp_path, old, new, message):
    (tmp_path / "m.msh").write_bytes(ascii_v2().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_gmsh(tmp_path / "m.msh")


NAMED = [(2, "grey_matter"), (4, "bone"), (5, "scalp")]
IN_TURN = [(3, "Gray Matter"), (2, "skull"), (1, "Skin")]
IN_SLABS = np.array([[0.03, 0.031, z] for z in (0.01, 0.03, 0.05)])


def slab_tags(mesh):
    """The tags of all elements in each slab."""
    slabs = mesh.nodes[mesh.tets].mean(axis=1)[:, 2] // 0.02
    return [np.unique(mesh.tags[slabs == slab]).item() for slab in range(3)]


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("partitions", [0, 3])
def test_groups_are_tissues_by_their_names(tmp_path, version, binary, partitions):
    for groups, note_count in ((NAMED, 0), (IN_TURN, 1)):
        path = write_slabs(
            tmp_path / "m.msh", groups, version, binary=binary, partitions=partitions
        )
        mesh = read_gmsh(path)
        assert slab_tags(mesh) == [2, 4, 5]
        assert len(make_head(mesh).notes) == note_count


@pytest.mark.parametrize(
    ("groups", "tags", "note"),
    [
        ([(1, "brain"), (7, "skull"), (5, "Volume 5")], [1, 7, 5], None),
        ([(3, "brain"), (2, "skull"), (40, "wig")], [2, 4, 40], "names were used"),
        ([(2, "gm"), (3, "tumour"), (5, "")], [2, 3, 5], r"'tumour' \(3\) as csf"),
        ([(3, "tumour"), (2, "bone"), (1, "scalp")], [3, 2, 1], r"'scalp' \(1\) as white_matter"),
        ([], [1, 2, 3], "no physical groups.*3 as csf"),
    ],
)
def test_what_names_do_not_settle_is_flagged(tmp_path, groups, tags, note):
    mesh = read_gmsh(write_slabs(tmp_path / "m.msh", groups))
    assert slab_tags(mesh) == tags
    assert re.search(note, mesh.notes[0]) if note else mesh.notes == ()


@pytest.mark.parametrize(
    ("groups", "version", "message"),
    [(NAMED, 2.2, "Mesh.SaveAll"), (NAMED[:2], 4.1, "volume 3 is in no physical group")],
)
def test_volumes_do_not_stand_in_for_lost_groups(tmp_path, groups, version, message):
    with pytest.raises(InputError, match=message):
        read_gmsh(write_slabs(tmp_path / "m.msh", groups, version, save_all=True))


@pytest.mark.parametrize(
    ("groups", "given"),
    [
        (IN_TURN, {3: 0.3, 2: 0.02, 1: 0.4}),
        (IN_TURN, {2: 0.3, 4: 0.02, 5: 0.4}),
        ([(4, "gm"), (5, "bone"), (2, "scalp")], {4: 0.3, 5: 0.02, 2: 0.4}),
        ([(4, "gm"), (5, "bone"), (2, "scalp")], {2: 0.3, 4: 0.02, 5: 0.4}),
    ],
)
def test_conductivities_go_by_tag_or_by_the_numbers_in_the_file(tmp_path, groups, given):
    head = make_head(read_gmsh(write_slabs(tmp_path / "m.msh", groups)), given)
    assert head.conductivity[head.field_elements(IN_SLABS)].tolist() == [0.3, 0.02, 0.4]


def test_a_pointer_is_named_and_a_file_in_memory_is_read(tmp_path):
    (tmp_path / "m.msh").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(InputError, match="Git LFS pointer"):
        read_gmsh(tmp_path / "m.msh")
    assert read_gmsh(memory_file("head", ".msh", binary_v2(b""))).tags.tolist() == [2, 5]


def refined_towards_a_point(mesh, row, levels):
    """Nest ever smaller copies of a tetrahedron about its centre, with 12 elements between two."""
    nodes = [mesh.nodes]
    outer = mesh.tets[row]
    centre = mesh.nodes[outer].mean(axis=0)
    tets = []
    for level in range(1, levels + 1):
        inner = sum(map(len, nodes)) + np.arange(4)
        nodes.append(centre + 0.4**level * (mesh.nodes[mesh.tets[row]] - centre))
        for a, b, c in itertools.combinations(range(4), 3):
            prism = [outer[a], outer[b], outer[c], inner[a], inner[b], inner[c]]
            tets += [prism[start : start + 4] for start in range(3)]
        outer = inner
    nodes = np.vstack(nodes)
    tets = np.array([*tets, outer], np.int32)
    negative = signed_volumes(nodes, tets) < 0
    tets[negative] = tets[negative][:, [1, 0, 2, 3]]
    tags = np.concatenate([np.delete(mesh.tags, row), np.full(len(tets), mesh.tags[row])])
    return Mesh(nodes, np.vstack([np.delete(mesh.tets, row, axis=0), tets]), tags)


@pytest.mark.parametrize("solver", [FemSolver, SecondOrderSolver])
def test_tiny_elements_have_the_field_of_their_surroundings(solver):
    plain = make_head(phantom(1, 5))
    centres = plain.nodes[plain.tets].mean(axis=1)
    row = np.argmax(np.where(plain.tags == 2, centres[:, 2], -1))
    head = make_head(refined_towards_a_point(plain, row, 14))
    tiny = np.flatnonzero(head.volumes(slice(None)) < 1e-13)
    assert head.volumes(tiny).min() < 1e-23
    pose = np.diag([1.0, -1, -1, 1])
    pose[2, 3] = plain.nodes[:, 2].max() + 0.004
    source = PlacedCoil(BUILTIN_COILS["figure8"](), pose)
    found = solver(head).at(head.nodes[head.tets[tiny]].mean(axis=1)).forward([source])[0]
    wanted = solver(plain).at(centres[[row]]).forward([source])[0]
    assert np.linalg.norm(found - wanted, axis=1).max() < 0.05 * np.linalg.norm(wanted)
