"""The arrays of a mesh store."""

from pathlib import Path

from hpcfield.anatomy.head import Mesh
from hpcfield.store.layout import METADATA, constant_variable
from hpcfield.store.store import Store


def write_mesh(store: Store, mesh: Mesh) -> None:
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
    """The mesh, if a complete store has it for the labels with this fingerprint."""
    store = Store(path) if (path / METADATA).is_file() else None
    if not (store and store.complete and store.attributes["inputs"].get("labels") == labels):
        return None
    return Mesh(*map(store.read, ("node_m", "corners", "tag")))
