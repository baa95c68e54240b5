"""What we write, as VTK itself reads and integrates it."""

import re

import pytest
from support import bent, box, mixed_box, reference, shuffled

from mcfc import *
from mcfc import runtime

vtk = pytest.importorskip("vtk")


def integrals(path, is_curve=False):
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    source = reader
    if is_curve:  # VTK's integration skips parts of any curve of higher order, so it gets them as straight lines
        source = vtk.vtkTessellatorFilter()
        source.SetInputConnection(reader.GetOutputPort())
    summed = vtk.vtkIntegrateAttributes()
    summed.SetInputConnection(source.GetOutputPort())
    summed.Update()
    data = summed.GetOutput().GetPointData(), summed.GetOutput().GetCellData()
    return {own.GetArrayName(n): own.GetArray(n).GetTuple1(0) for own in data for n in range(own.GetNumberOfArrays())}


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "mixed"])
def test_vtk_integrates_each_kind_of_cell(cell, degree, tmp_path):
    mesh = mixed_box(3, 3) if cell == "mixed" else shuffled(box(cell, 2))
    if cell == "mixed":
        mesh = mesh.with_points(mesh.points[:, [0, 2, 1]] if degree > 1 else mesh.points)
    element = FiniteElement("P", mesh.cell, min(degree, 2) if cell == "mixed" else degree)
    runtime.write(tmp_path / "u.vtu", u=runtime.interpolate(element, mesh, lambda x: 1 + x[0], device="numpy"))
    found = integrals(tmp_path / "u.vtu", cell == "interval")
    assert found[["Length", "Area", "Volume"][mesh.cell.tdim - 1]] == pytest.approx(1)
    assert found["u"] == pytest.approx(1.5, 1e-2 if cell == "mixed" else 1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_quadrature_field_keeps_its_integral(cell, tmp_path):
    mesh = bent(box(cell, 2))
    x, element = SpatialCoordinate(mesh.cell), FiniteElement("Quadrature", mesh.cell, 4)
    runtime.write(tmp_path / "q.vtu", q=runtime.interpolate(element, mesh, x[0] ** 2, device="numpy"))
    assert integrals(tmp_path / "q.vtu")["q"] == pytest.approx(reference(x[0] ** 2 * dx, mesh))


def test_a_series_is_continued_unless_it_starts_again(tmp_path):
    path, u = tmp_path / "u.pvd", runtime.Function(FiniteElement("P", triangle, 1), box("triangle"), device="numpy")

    def run(*times):
        series = runtime.TimeSeries(path)
        for time in times:
            u.assign(time + len(times) / 10)
            series.write(time, u=u)
        steps = re.findall(r'timestep="(.*?)" file="(.*?)"', path.read_text())
        return {float(time): round(integrals(tmp_path / name)["u"], 6) for time, name in steps}

    assert run(0, 1, 2) == {0: 0.3, 1: 1.3, 2: 2.3}
    assert run(3) == {0: 0.3, 1: 1.3, 2: 2.3, 3: 3.1}
    assert run(1, 1.5) == {0: 0.3, 1: 1.2, 1.5: 1.7, 2: 2.3, 3: 3.1}
    assert run(0) == {0: 0.1}
