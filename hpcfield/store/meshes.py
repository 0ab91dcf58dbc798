"""The arrays of a mesh store."""

from pathlib import Path

from hpcfield.anatomy.head import Mesh
from hpcfield.store.layout import constant_variable
from hpcfield.store.store import Store, complete_store


def write_mesh(store: Store, mesh: Mesh) -> None:
    """Write a mesh's nodes, tetrahedra and tags."""
    store.add_variables(
        {
            "node_m": constant_variable(
                mesh.nodes, "node axis", "in the frame of the label volume"
            ),
            "corners": constant_variable(
                mesh.tets, "tetrahedron corner", "zero-based rows of node_m"
            ),
            "tag": constant_variable(mesh.tags, "tetrahedron", "its tissue"),
        }
    )


def stored_mesh(path: Path, labels: str) -> Mesh | None:
    """Return the mesh, if a complete store has it for the labels with this fingerprint."""
    store = complete_store(path, "labels", labels)
    if store is None:
        return None
    return Mesh(*map(store.read, ("node_m", "corners", "tag")))
