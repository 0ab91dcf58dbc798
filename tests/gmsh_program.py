"""Gmsh itself, as the writer and the reader of meshes in tests."""

import signal
from contextlib import contextmanager

import pytest


@contextmanager
def running_gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:  # Its wheel needs the system's OpenGL libraries.
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    # Gmsh has just made a broken pipe fatal, which would end later tests of sockets without a word.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()


def write_slabs(path, groups, version=4.1, *, binary=False, partitions=0, save_all=False, size=30):
    """Mesh three slabs, 20 mm thick and stacked along z, with a group (number, name) for each."""
    with running_gmsh() as gmsh:
        boxes = [(3, gmsh.model.occ.addBox(0, 0, z, 60, 60, 20)) for z in (0, 20, 40)]
        gmsh.model.occ.fragment(boxes, [])
        gmsh.model.occ.synchronize()
        for volume, group in enumerate(groups, start=1):
            gmsh.model.addPhysicalGroup(3, [volume], *group)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
            gmsh.model.mesh.partition(partitions)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.option.setNumber("Mesh.SaveAll", save_all)
        gmsh.write(str(path))
    return path
