"""Unstructured meshes, in gmsh's own numbering."""

from __future__ import annotations

import gmsh
import numpy as np


class Mesh:
    """The unit cube with a spherical hole. Hexahedra are tetrahedra cut in four."""

    value = None

    def __init__(self, cell: str, count: int, path: str) -> None:
        hexahedra = cell == "hexahedron"
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0.5, 0.5, 0.5, 0.2))])
        occ.synchronize()
        size = (4.6 * (4 if hexahedra else 1) / count) ** (1 / 3)
        options = {
            "Mesh.MeshSizeMin": size,
            "Mesh.MeshSizeMax": size,
            "Mesh.SubdivisionAlgorithm": 2 * hexahedra,
            "Mesh.SecondOrderLinear": 1,
        }
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.mesh.generate(3)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        points = np.zeros((int(tags.max()), 3))
        points[tags - 1] = coordinates.reshape(-1, 3)
        cells = gmsh.model.mesh.getElementsByType(5 if hexahedra else 4)[1].astype(np.int32) - 1
        gmsh.finalize()
        np.savez(
            path,
            points=points,
            cells=cells.reshape(-1, 8)[:, [0, 1, 3, 2, 4, 5, 7, 6]] if hexahedra else cells.reshape(-1, 4),
        )
