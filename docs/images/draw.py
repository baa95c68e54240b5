"""Draws the examples' pictures from the .vtu files in the working folder, where the examples leave them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import meshio
import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
_FACES = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]


def triangles(read: Any) -> Any:
    cells = read.cells[0].data
    return Triangulation(*read.points.T[:2], cells if cells.shape[1] == 3 else cells[:, _QUARTERS].reshape(-1, 3))


def flat(axes: Any, read: Any, name: str, title: str, colours: str = "RdBu_r") -> None:
    if name in read.point_data:
        drawn = axes.tripcolor(triangles(read), read.point_data[name], shading="gouraud", cmap=colours)
    else:
        drawn = axes.tripcolor(triangles(read), facecolors=read.cell_data[name][0], cmap=colours)
    axes.set(title=title, aspect="equal", xticks=[0, 1], yticks=[0, 1], xlim=(0, 1), ylim=(0, 1))
    plt.colorbar(drawn, ax=axes, shrink=0.8)


def solid(read: Any, values: np.ndarray, magnified: float, title: str) -> None:
    faces = read.cells[0].data[:, _FACES].reshape(-1, 3)
    _, first, uses = np.unique(read.points[faces].mean(axis=1).round(9), axis=0, return_index=True, return_counts=True)
    outside, moved = faces[first[uses == 1]], read.points + magnified * read.point_data["u"]
    axes = plt.figure(figsize=(6, 4), layout="constrained").add_subplot(projection="3d")
    surface = Poly3DCollection(moved[outside], array=values[outside].mean(axis=1), edgecolor=(0, 0, 0, 0.2), lw=0.3)
    axes.add_collection3d(surface)
    axes.auto_scale_xyz(*moved.T)
    axes.set_box_aspect(np.ptp(moved, axis=0), zoom=1.15)
    axes.set_axis_off()
    plt.colorbar(surface, ax=axes, shrink=0.7, label=title)


def row(count: int) -> Any:
    return plt.subplots(1, count, figsize=(3.3 * count, 2.8), layout="constrained", squeeze=False)[1][0]


def save(name: str) -> None:
    plt.savefig(Path(__file__).with_name(f"{name}.png"), dpi=85)


def main() -> None:
    for axes, name in zip(row(3), ("poisson_h1", "poisson_dg", "poisson_mixed"), strict=True):
        flat(axes, meshio.read(f"{name}.vtu"), "u", f"{name}.ufl")
    save("poisson_three_ways")

    (axes,), read, grid = row(1), meshio.read("stokes_cavity.vtu"), np.meshgrid(*[np.linspace(0, 1, 80)] * 2)
    flat(axes, read, "p", "pressure and streamlines")
    velocity = [LinearTriInterpolator(triangles(read), part)(*grid) for part in read.point_data["u"].T[:2]]
    axes.streamplot(*grid, *velocity, color="black", linewidth=0.5, density=0.8, arrowsize=0.6)
    save("stokes_cavity")

    for name, fields, colours in (
        ("optimal_control", {"u": "state", "p": "control"}, "RdBu_r"),
        ("periodic_cell", {"conductivity": "conductivity", "u": "periodic part of the temperature"}, "RdBu_r"),
        ("neural_conductivity", {"truth": "conductivity", "learned": "what the network learns"}, "viridis"),
        ("advection_diffusion", {"start": "t = 0", "end": "t = π"}, "viridis"),
    ):
        for axes, (field, title) in zip(row(2), fields.items(), strict=True):
            flat(axes, meshio.read(f"{name}.vtu"), field, title, colours)
        save(name)

    (axes,) = row(1)
    flat(axes, meshio.read("scattering_pml.vtu"), "u_real", "real part of the scattered wave")
    axes.set(xlim=(-4, 4), ylim=(-4, 4), xticks=[-4, 0, 4], yticks=[-4, 0, 4])
    axes.add_patch(plt.Circle((0, 0), 3, fill=False, linestyle=":"))
    save("scattering_pml")

    axes = plt.figure(figsize=(6, 2.8), layout="constrained").add_subplot()
    read = meshio.read("topology_optimisation.vtu")
    axes.tricontourf(*read.points.T[:2], read.point_data["density"], np.linspace(0, 1, 21), cmap="Greys", extend="both")
    axes.set(title="held on the left, loaded on the right", aspect="equal", xticks=[0, 1, 2], yticks=[0, 1])
    save("topology_optimisation")

    for axes, name in zip(row(2), ("start", "end"), strict=True):
        flat(axes, meshio.read(f"shape_optimisation_{name}.vtu"), "u", f"stress function at the {name}", "viridis")
        axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    save("shape_optimisation")

    field, curve = row(2)
    flat(field, meshio.read("boundary_multiplier.vtu"), "u", "temperature")
    read = meshio.read("boundary_multiplier_flux.vtu")
    curve.plot(read.points[:, 0], read.point_data["flux"], ".")
    curve.set(title="multiplier on the lower side")
    save("boundary_multiplier")

    read = meshio.read("hyperelastic_twist.vtu")
    solid(read, np.linalg.norm(read.point_data["u"], axis=1), 1, "displacement")
    save("hyperelastic_twist")
    read = meshio.read("bracket_under_load.vtu")
    solid(read, read.point_data["von_mises"] / 1e6, 30, "von Mises stress in MPa (displacement × 30)")
    save("bracket_under_load")
    read = meshio.read("bracket_vibration.vtu")
    sizes = np.linalg.norm(read.point_data["u"], axis=1)
    solid(read, sizes / sizes.max(), 0.1 * np.ptp(read.points) / sizes.max(), "displacement in the lowest mode")
    save("bracket_vibration")


if __name__ == "__main__":
    main()
