"""Functions, and the files that they are written to."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from support import assert_close, bent, box, reference, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime

mesh, P1, V = shuffled(bent(box(triangle, 3))), FiniteElement("P", triangle, 1), VectorElement("P", triangle, 2)


def test_parts_coordinates_and_values(device):
    f = runtime.interpolate(V * P1, mesh, lambda x: [x[0] ** 2, x[0] * x[1], 3 - x[1]], device=device)
    velocity, pressure = f.split()
    assert_close(pressure, 3 - mesh.points[:, 1])
    assert_close(f.sub(0, 1), f.sub(0, 1).dof_coordinates().prod(axis=1))
    assert_close(velocity.at([[0.5, 0.2], [0.3, 0.7]]), np.array([[0.25, 0.1], [0.09, 0.21]]))
    with pytest.raises(InputError, match="outside the mesh"):
        f.at([2, 2])


def test_a_stress_is_interpolated_on_the_device(compiled):
    w, S = Coefficient(V), TensorElement("DG", triangle, 1, symmetry=True)
    displacement = runtime.interpolate(V, mesh, lambda x: [x[0] * x[1], x[1] ** 2], device=compiled)
    stress = runtime.interpolate(S, mesh, 2 * sym(grad(w)) + div(w) * Identity(2), {w: displacement})
    assert stress.device is displacement.device
    assert_close(stress.at([0.4, 0.5]), np.array([[2.5, 0.4], [0.4, 3.5]]))


def test_values_at_points_of_curved_cells():
    curved = shared_mesh("curved_tetrahedra")
    f, points = (
        runtime.interpolate(VectorElement("P", tetrahedron, 2), curved, lambda x: x, device="numpy"),
        curved.points[curved.cells[:, 5]],
    )
    assert_close(f.at(points), points, 1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", [interval, triangle, quadrilateral, tetrahedron, hexahedron], ids=str)
def test_vtk_reads_and_interpolates_our_files(tmp_path, cell, degree):
    """VTK is the library inside ParaView."""
    vtk = pytest.importorskip("vtk")

    def field(x):
        return (1 + x[0] - 2 * x[-1] + 3 * x[1 % cell.tdim]) ** degree

    own = shuffled(box(cell))
    runtime.write(
        tmp_path / "u.vtu", u=runtime.interpolate(FiniteElement("P", cell, degree), own, field, device="numpy")
    )
    reader = vtk.vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "u.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfCells() == own.num_cells
    for n in range(own.num_cells):
        read, point = grid.GetCell(n), [0.0] * 3
        weights = [0.0] * read.GetNumberOfPoints()
        read.EvaluateLocation(vtk.reference(0), [0.15, 0.22, 0.37], point, weights)
        values = [grid.GetPointData().GetArray("u").GetValue(read.GetPointId(k)) for k in range(len(weights))]
        assert np.dot(weights, values) == pytest.approx(field(point[: cell.tdim]), abs=1e-9)


def test_discontinuous_mixed_and_cellwise_fields(tmp_path):
    tagged = mesh.with_tags(np.arange(18) % 2 + 1)
    d = runtime.Function(FiniteElement("DG", triangle, 1), tagged, np.arange(54.0), device="numpy")
    mixed = runtime.interpolate(
        FiniteElement("RT", triangle, 1) * FiniteElement("DG", triangle, 0), tagged, (1, 2, 3), device="numpy"
    )
    runtime.write(tmp_path / "f.vtu", **{'σ<"&': d, "w": mixed})
    read = meshio.read(tmp_path / "f.vtu")
    corners = read.points[read.cells[0].data][:, :, :2]
    inside = 0.999999 * corners + 1e-6 * corners.mean(axis=1, keepdims=True)
    assert_close(read.point_data['σ<"&'][read.cells[0].data].ravel(), d.at(inside.reshape(-1, 2)), 1e-5)
    assert_close(read.point_data["w_0"], np.tile([1.0, 2, 0], (54, 1)))
    assert_close(read.cell_data["w_1"][0], np.full(18, 3.0))
    assert reference(triangle.x[0] * dx(2), runtime.read_mesh(tmp_path / "f.vtu")) == pytest.approx(
        reference(triangle.x[0] * dx(2), tagged)
    )


def test_a_time_series_lists_its_steps(tmp_path):
    series = runtime.TimeSeries(tmp_path / "run" / "u.pvd")
    for time in (0.0, 0.5):
        series.write(time, u=runtime.interpolate(P1, mesh, time, device="numpy"))
    steps = {
        float(step.get("timestep")): step.get("file")
        for step in ElementTree.parse(tmp_path / "run/u.pvd").iter("DataSet")
    }
    assert {time: meshio.read(tmp_path / "run" / name).point_data["u"].max() for time, name in steps.items()} == {
        0: 0,
        0.5: pytest.approx(0.5, rel=1e-14),
    }


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(path, *_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "u.vtu").write_text("old")
    monkeypatch.setattr(meshio.vtu, "write", fail)
    with pytest.raises(FileError, match="u.vtu.*No space"):
        runtime.write(tmp_path / "u.vtu", mesh)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
