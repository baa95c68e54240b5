"""The leaves of expressions on the reference cell."""

from __future__ import annotations

from typing import NamedTuple

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.spec.arguments import Part, Source, SourceKind
from mcfc.codegen.spec.schedules import Choice
from mcfc.expr.core import Terminal


class Summand(NamedTuple):
    sign: int
    component: int
    derivatives: tuple[int, ...]


class Table(NamedTuple):
    """One reference component of a basis, differentiated along some axes; or, if `dual`, of its dofs."""

    basis: Basis
    component: int = 0
    derivatives: tuple[int, ...] = ()
    dual: bool = False
    #: If given, the table is the sum of these.
    summands: tuple[Summand, ...] = ()
    #: If not negative, the table picks this one dof at all points.
    node: int = -1

    def label(self) -> str:
        component = f"_c{self.component}" if self.basis.value_size > 1 else ""
        derivative = "d" + "".join("xyz"[axis] for axis in self.derivatives)
        return (derivative if self.derivatives else "phi") + component

    def sort_key(self) -> tuple[object, ...]:
        """Order the tables of one basis: values, then first derivatives, and so on."""
        return len(self.derivatives), self.component, self.derivatives, self.summands, self.node


class Interpolant(Terminal):
    """The sum of a table times dofs. For an argument it stands for each row of the table."""

    __slots__ = ()

    def __new__(cls, source: Source, part: Part, table: Table) -> Interpolant:
        depends = frozenset([source.position] if source.kind == SourceKind.ARGUMENT else [])
        return cls._node(data=(source, part, table), depends=depends, kind=f"{source} {part} {table.sort_key()}")

    @property
    def source(self) -> Source:
        return self.data[0]

    @property
    def part(self) -> Part:
        return self.data[1]

    @property
    def table(self) -> Table:
        return self.data[2]

    def __str__(self) -> str:
        name = f"{self.source.kind}{self.source.position}"
        if self.source.kind == SourceKind.COORDINATES:
            name = "x"
        table = self.table.label() if self.table.node < 0 else f"node{self.table.node}"
        return f"{table}({name}[{self.part.field}.{self.part.copy}]{self.part.side})"


class KnownKind(Choice):
    #: An entry of the array of constants.
    CONSTANT = "constant"
    #: A parameter of the entity's region.
    PARAMETER = "parameter"
    #: A geometric quantity that the host computes, by name.
    QUANTITY = "quantity"
    #: A component of the facet's normal in the reference cell.
    NORMAL = "normal"
    #: The same for the vector along an edge.
    TANGENT = "tangent"


class Known(Terminal):
    """A number that is fixed on an entity, and that a kernel reads."""

    __slots__ = ()

    def __new__(cls, what: KnownKind, index: int = 0, side: str = "", name: str = "") -> Known:
        return cls._node(data=(what, index, side, name), kind=f"{what} {index} {side} {name}")

    @property
    def what(self) -> KnownKind:
        return self.data[0]

    @property
    def index(self) -> int:
        return self.data[1]

    @property
    def side(self) -> str:
        return self.data[2]

    @property
    def name(self) -> str:
        return self.data[3]

    def __str__(self) -> str:
        return (self.name or f"{self.what}{self.index}") + self.side


class Stashed(Terminal):
    """A factor that an earlier kernel stored: the n-th of those that vary over the points, or of those that do not."""

    __slots__ = ()

    def __new__(cls, position: int, varies: bool) -> Stashed:
        return cls._node(data=(position, varies), kind=f"{position} {varies}")

    @property
    def position(self) -> int:
        return self.data[0]

    @property
    def varies(self) -> bool:
        return self.data[1]

    def __str__(self) -> str:
        return f"stored{'_at_point' if self.varies else ''}{self.position}"
