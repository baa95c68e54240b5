"""Writes one small mesh in each of gmsh's formats: the unit square in two triangles, with the centre unused."""

import struct

POINTS = {10: (0, 0, 0), 7: (1, 0, 0), 500: (1, 1, 0), 3: (0, 1, 0), 44: (0.5, 0.5, 9)}
#: (dimension, gmsh's type, groups, nodes). The entities without groups are those that SaveAll adds.
ELEMENTS = [
    (0, 15, (), (10,)),
    (1, 1, (), (7, 500)),
    (1, 1, (4,), (10, 7)),
    (2, 2, (1, 2), (10, 7, 500)),
    (2, 2, (2,), (10, 3, 500)),
]
NAMES = '$PhysicalNames\n3\n1 4 "bord inférieur"\n2 1 "lower"\n2 2 "all"\n$EndPhysicalNames\n'.encode()


def write(version, binary, elements=ELEMENTS, points=POINTS):
    def row(kinds, *numbers):
        return struct.pack("<" + kinds, *numbers) if binary else (" ".join(map(str, numbers)) + "\n").encode()

    def section(name, *rows):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(rows), b"\n" * binary, name)

    start = section(b"MeshFormat", f"{version} {int(binary)} 8\n".encode(), struct.pack("<i", 1) * binary) + NAMES
    if version == "2.2":
        lines = [(kind, group, nodes) for _, kind, groups, nodes in elements for group in groups or (0,)]
        rows = [
            row(f"{6 + len(nodes)}i", kind, 1, 2, n, group, 1, *nodes)
            if binary
            else row("", n, kind, 2, group, 1, *nodes)
            for n, (kind, group, nodes) in enumerate(lines, 1)
        ]
        return (
            start
            + section(b"Nodes", b"%d\n" % len(points), *(row("i3d", n, *x) for n, x in points.items()))
            + section(b"Elements", b"%d\n" % len(rows), *rows)
        )
    entities = [row("4Q", *(sum(element[0] == d for element in elements) for d in range(4)))]
    blocks = [row("4Q", len(elements), len(elements), 1, len(elements))]
    for n, (dimension, kind, groups, nodes) in enumerate(elements, 1):
        bounds = [0] * (6 if dimension else 3)
        entities.append(
            row(
                f"i{len(bounds)}dQ{len(groups)}i{'Q' * bool(dimension)}",
                n,
                *bounds,
                len(groups),
                *groups,
                *[0] * bool(dimension),
            )
        )
        blocks += [row("3iQ", dimension, n, kind, 1), row(f"{1 + len(nodes)}Q", n, *nodes)]
    nodes = [row("4Q", 1, len(points), min(points), max(points)), row("3iQ", 2, 1, 0, len(points))]
    nodes += [*(row("Q", n) for n in points), *(row("3d", *x) for x in points.values())]
    return start + section(b"Entities", *entities) + section(b"Nodes", *nodes) + section(b"Elements", *blocks)
