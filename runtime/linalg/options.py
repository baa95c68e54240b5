"""The options of a linear solve, and the parts that a recipe stands for."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

from mcfc.errors import InputError
from mcfc.runtime.linalg import foreign
from mcfc.runtime.linalg.advice import Advice
from mcfc.runtime.linalg.factors.direct import Factors, Library
from mcfc.runtime.linalg.factors.incomplete import IncompleteFactors
from mcfc.runtime.linalg.free_modes import FreeModes
from mcfc.runtime.linalg.krylov import CG, GMRES, MINRES, RESTART, Iteration, Richardson
from mcfc.runtime.linalg.maps import Diagonal, Like, LinearMap
from mcfc.runtime.linalg.policy import Method, Preconditioning, Recipe, Wishes
from mcfc.runtime.linalg.system import System
from mcfc.runtime.linalg.vectors import reciprocal

_Choice = TypeVar("_Choice", Method, Preconditioning)


def _choice(kind: type[_Choice], name: str, value: object) -> _Choice:
    words = [word for word in kind if word != Preconditioning.GIVEN]
    if not isinstance(value, str) or value not in words:
        raise InputError(f"the {name} is one of {', '.join(words)}, not {value!r:.60}")
    return kind(value)


@dataclass(frozen=True)
class Options:
    wishes: Wishes
    #: The user's linear map, or PETSc preconditioner.
    given: Any = None
    library: Library = Library.AUTO
    restart: int = RESTART
    #: Whether many solves are expected.
    is_reused: bool = False
    #: Whether free modes are taken out in the plain product, which unlike the diagonal is the same for all matrices.
    has_plain_mean: bool = False

    @classmethod
    def of(cls, method: str, preconditioner: Any, factors: str, restart: int) -> Options:
        is_given = isinstance(preconditioner, LinearMap) or foreign.is_petsc_preconditioner(preconditioner)
        named = (
            Preconditioning.GIVEN if is_given else _choice(Preconditioning, "preconditioner", preconditioner or "none")
        )
        if not isinstance(restart, Integral) or restart < 1:
            raise InputError(f"restart is a positive integer, not {restart!r}")
        wishes = Wishes(_choice(Method, "method", method), named)
        return cls(wishes, preconditioner if is_given else None, Library.named(factors, "factors"), int(restart))

    @property
    def needs_entries(self) -> bool:
        with_entries = Preconditioning.AMG, Preconditioning.ILU, Preconditioning.BLOCKS
        is_petsc = foreign.is_petsc_preconditioner(self.given)
        return self.wishes.method == Method.DIRECT or self.wishes.preconditioning in with_entries or is_petsc


class _OnFree(Like):
    """A map that knows nothing of the fixed entries, kept off them."""

    def __init__(self, inner: LinearMap, system: System) -> None:
        super().__init__(inner)
        self.is_exact = inner.is_exact
        self._inner = inner
        self._system = system

    def map_into(self, x: Any, y: Any) -> None:
        self._inner.map_into(x, y)
        self._system.unknowns.clear_fixed(y)

    @property
    def T(self) -> LinearMap:
        return _OnFree(self._inner.T, self._system)


def _given(given: Any, system: System, advice: Advice) -> LinearMap:
    if not isinstance(given, LinearMap):
        return foreign.PetscPreconditioner(given, advice.entries(system), system.unknowns.is_free)
    vectors = system.vectors
    wanted = vectors.length, vectors.length, vectors.real, vectors.device
    if (given.rows.length, given.columns.length, given.rows.real, given.device) != wanted:
        raise InputError(f"preconditioner: {given!r} does not fit the size, the type or the device of the system")
    return _OnFree(given, system)


def preconditioner_for(recipe: Recipe, system: System, advice: Advice, options: Options) -> LinearMap:
    """Return a map on the system's real vectors that gives 0 at the fixed entries."""
    unknowns = system.unknowns
    is_positive = recipe.method == Method.MINRES
    if recipe.method == Method.DIRECT:
        matrix = advice.entries(system)
        is_symmetric = system.is_complex_symmetric if unknowns.is_complex else system.is_symmetric
        if options.library == Library.MUMPS and not recipe.pivots:
            return foreign.mumps(matrix, unknowns.is_free, system.is_symmetric)
        library = Library.SUPERLU if recipe.pivots else options.library
        return Factors(
            matrix, library=library, free=unknowns.is_free, is_symmetric=is_symmetric, in_pairs=unknowns.in_pairs
        )
    match recipe.preconditioning:
        case Preconditioning.MULTIGRID:
            return advice.multigrid(system, is_positive)
        case Preconditioning.BLOCKS:
            return advice.blocks(system, is_positive)
        case Preconditioning.ILU:
            return IncompleteFactors(advice.entries(system), unknowns.is_free)
        case Preconditioning.AMG:
            modes = advice.smooth_modes(system)
            return foreign.HostMultigrid(advice.entries(system), unknowns.is_free, modes, recipe.method == Method.CG)
        case Preconditioning.GIVEN:
            return _given(options.given, system, advice)
        case Preconditioning.NONE:
            # Any constant gives the same iterates. This one keeps their sums in range.
            size = system.block_sizes.max(axis=(1, 2))
            return Diagonal(
                system.vectors.combine(system.vectors.new(), reciprocal(size), unknowns.free, 0), system.as_reals
            )
    return system.jacobi(is_positive, in_complex=unknowns.is_complex and not system.is_symmetric and not is_positive)


def iteration_for(
    recipe: Recipe, system: System, modes: FreeModes, preconditioner: LinearMap, options: Options
) -> Iteration:
    unknowns = system.unknowns
    maps = modes.deflated(system.matrix, preconditioner)
    own: dict[str, Any] = {"free": unknowns.free, "scalars": system.vectors}
    if recipe.method == Method.DIRECT:
        return Richardson(*maps, **own)
    if recipe.method == Method.MINRES:
        return MINRES(*maps, **own)
    # Only Jacobi's method and our multigrid for such matrices are sure to commute with i.
    commutes = recipe.preconditioning in (Preconditioning.JACOBI, Preconditioning.NONE) or (
        recipe.preconditioning == Preconditioning.MULTIGRID and system.is_complex_symmetric
    )
    is_native = preconditioner.dtype.kind == "c"
    if unknowns.is_complex and not system.is_symmetric and (commutes or is_native):
        own["scalars"] = system.vectors.as_complex
    return CG(*maps, **own) if recipe.method == Method.CG else GMRES(*maps, restart=options.restart, **own)
