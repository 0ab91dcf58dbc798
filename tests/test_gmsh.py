import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.errors import InputError
from hpcfield.formats.gmsh import count_nodes, read_gmsh, write_gmsh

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
