"""From facts about a linear problem to the recipes that are tried on it. Nothing here touches a device or a clock."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from mcfc.runtime.linalg import costs
from mcfc.runtime.linalg.costs import FactorSize

#: Dofs from which multigrid makes up for its set-up, and the same where one set-up serves many solves.
LARGE, _LARGE_WHEN_REUSED = 30_000, 10_000
#: Multigrid's smoothers stand a skew part up to this size, which is about a cell's Péclet number.
_MILDLY_SKEW = 0.05
#: Unknowns from which incomplete factors make up for their ordering.
_WORTH_INCOMPLETE = 2000
#: The solves that are expected of a solver which is said to be reused.
_MANY_SOLVES = 50


class Method(StrEnum):
    AUTO = "auto"
    CG = "cg"
    MINRES = "minres"
    GMRES = "gmres"
    DIRECT = "direct"


class Preconditioning(StrEnum):
    AUTO = "auto"
    MULTIGRID = "multigrid"
    BLOCKS = "blocks"
    ILU = "ilu"
    JACOBI = "jacobi"
    AMG = "amg"
    NONE = "none"
    #: A linear map or a PETSc preconditioner of the user's.
    GIVEN = "given"


class Levels(Enum):
    """What the origin of a matrix offers beyond its entries."""

    NONE = auto()
    MULTIGRID = auto()
    #: A preconditioner for a saddle point.
    BLOCKS = auto()


class _Effort(NamedTuple):
    """In products with the matrix: a set-up, and an iteration. And the iterations that it usually takes."""

    set_up: float
    iteration: float
    iterations: float


_EFFORTS = {
    Preconditioning.MULTIGRID: _Effort(150, 6, 25),
    Preconditioning.BLOCKS: _Effort(250, 6, 90),
    Preconditioning.AMG: _Effort(400, 20, 25),
    Preconditioning.ILU: _Effort(100, 4, 60),
}


@dataclass(frozen=True, kw_only=True)
class Facts:
    unknowns: int
    row_entries: float
    #: The dimension of the mesh behind the matrix, or the likeliest.
    dimension: int = 3
    #: Of the diagonal.
    has_one_sign: bool = True
    #: The skew-Hermitian part beside the whole; 0 within rounding.
    skewness: float = 0.0
    is_complex: bool = False
    is_complex_symmetric: bool = False
    is_like_a_mass: bool = False
    levels: Levels = Levels.NONE
    #: Whether its entries can be had.
    has_entries: bool = True
    samples: int = 1
    cores: int = 1
    is_gpu: bool = False
    #: Whether its vectors would have to be copied to the host's factors and back, in each solve.
    is_remote: bool = False
    runs_kernels: bool = True
    free_bytes: float = math.inf
    #: The size of the factors, once an ordering has told it.
    factors: FactorSize | None = None
    #: The solves so far, the matrices that they had, and the iterations of the last.
    solves: int = 0
    matrices: int = 1
    iterations: float | None = None
    is_reused: bool = False

    @property
    def factor_size(self) -> FactorSize:
        is_symmetric = self.is_complex_symmetric if self.is_complex else not self.skewness
        reals = 1 + self.is_complex
        guess = costs.guessed_size(self.unknowns // reals, self.row_entries / reals, self.dimension)
        return self.factors or guess.times(2 - is_symmetric, self.is_complex)

    @property
    def factors_fit(self) -> bool:
        return self.has_entries and self.samples * self.factor_size.bytes <= self.free_bytes

    @property
    def analysis_seconds(self) -> float:
        return 0 if self.factors else costs.analysis_seconds(self.unknowns * self.row_entries)

    @property
    def factor_seconds(self) -> float:
        return self.samples * costs.factor_seconds(self.factor_size, self.cores)

    @property
    def substitution_seconds(self) -> float:
        """A solve with factors also has its residual measured. Those of a GPU's matrix lie on the host."""
        return self.samples * costs.substitution_seconds(self.factor_size, self.cores) + self._products(
            1 + 40 * self.is_gpu
        )

    @property
    def refinement_seconds(self) -> float:
        """A round of refinement has some tens of calls around its substitution."""
        return self.substitution_seconds + self._products(0, 40)

    def _products(self, count: float, calls: float = 0) -> float:
        entries = self.samples * self.unknowns * count
        return costs.sweep_seconds(entries * self.row_entries, 4 * entries, calls, self.cores, self.is_gpu)

    def iteration_seconds(self, recipe: Recipe) -> float:
        effort = _EFFORTS.get(recipe.preconditioning, _Effort(0, 1, 0))
        # GMRES makes some tens of passes over its basis, and like MINRES has the host wait for its scalars.
        passes = 60 * self.samples * self.unknowns * (recipe.method == Method.GMRES)
        calls = 3 if recipe.method == Method.CG else 30
        return self._products(effort.iteration, calls) + costs.sweep_seconds(0, passes, 0, self.cores, self.is_gpu)

    def iterative_seconds(self, recipe: Recipe, solves: float, matrices: float) -> float:
        # Without levels, information crosses one cell in an iteration.
        effort = _EFFORTS.get(recipe.preconditioning, _Effort(0, 1, 3 * self.unknowns ** (1 / self.dimension)))
        usual = 30 if self.is_like_a_mass else effort.iterations
        iterations = usual if self.iterations is None else self.iterations
        # A later matrix keeps most of the set-up, and a solve has a hundred calls or so around its iterations.
        set_up = self._products(effort.set_up) * ((not self.solves) + matrices / 5)
        return set_up + solves * (iterations * self.iteration_seconds(recipe) + self._products(3, 120))

    def direct_seconds(self, solves: float = 1, matrices: float = 1) -> float:
        return self.analysis_seconds + matrices * self.factor_seconds + solves * self.substitution_seconds


class Wishes(NamedTuple):
    """What the user has asked for."""

    method: Method = Method.AUTO
    preconditioning: Preconditioning = Preconditioning.AUTO


class Recipe(NamedTuple):
    method: Method
    preconditioning: Preconditioning = Preconditioning.NONE
    reason: str = ""
    #: For factors: whether they choose their pivots, which is slow but sure.
    pivots: bool = False

    def __str__(self) -> str:
        if self.method == Method.DIRECT:
            return f"direct, {'with pivoting' if self.pivots else 'with static pivots'}"
        return f"{self.method} with the preconditioner {self.preconditioning}"

    @property
    def key(self) -> tuple[object, ...]:
        return self.method, self.preconditioning, self.pivots


def wants_levels(unknowns: int, is_reused: bool) -> bool:
    return unknowns >= (_LARGE_WHEN_REUSED if is_reused else LARGE)


def _preconditioning(facts: Facts, wishes: Wishes) -> tuple[Preconditioning, str]:
    if wishes.preconditioning != Preconditioning.AUTO:
        return wishes.preconditioning, "it was asked for"
    if facts.samples > 1 or (facts.has_one_sign and facts.is_like_a_mass):
        return (
            Preconditioning.JACOBI,
            "a mass term dominates" if facts.is_like_a_mass else "it serves all samples at once",
        )
    is_large = wants_levels(facts.unknowns, facts.is_reused)
    is_mild = facts.skewness <= _MILDLY_SKEW or facts.is_complex_symmetric
    if facts.levels == Levels.BLOCKS and not facts.has_one_sign and wishes.method != Method.CG:
        return Preconditioning.BLOCKS, "the matrix is a saddle point"
    if is_large and facts.levels == Levels.MULTIGRID and (facts.has_one_sign or facts.is_complex_symmetric) and is_mild:
        return Preconditioning.MULTIGRID, "the problem is large and elliptic"
    can_be_incomplete = facts.has_entries and facts.runs_kernels and facts.has_one_sign and not facts.is_complex
    if facts.skewness and wishes.method == Method.AUTO and can_be_incomplete and facts.unknowns >= _WORTH_INCOMPLETE:
        return Preconditioning.ILU, "the matrix is not symmetric"
    return Preconditioning.JACOBI, "the problem is small, or has no levels"


def _iterative(facts: Facts, wishes: Wishes) -> Recipe:
    preconditioning, reason = _preconditioning(facts, wishes)
    is_foreign = preconditioning in (Preconditioning.GIVEN, Preconditioning.ILU)
    is_positive = preconditioning in (Preconditioning.MULTIGRID, Preconditioning.BLOCKS)
    method = Method.GMRES
    if wishes.method != Method.AUTO:
        method = wishes.method
    elif facts.skewness:
        method = Method.CG if facts.is_complex_symmetric and not is_foreign else Method.GMRES
    elif facts.has_one_sign and preconditioning != Preconditioning.ILU:
        method = Method.CG
    elif is_positive:
        method = Method.MINRES
    return Recipe(method, preconditioning, reason)


def _reason_for_factors(facts: Facts, wishes: Wishes, iterative: Recipe) -> str:
    """Say why factors come first, if they do."""
    is_plain = iterative.preconditioning in (Preconditioning.JACOBI, Preconditioning.NONE)
    if is_plain and not facts.has_one_sign:
        return "the diagonal has both signs, or zeros"
    if wishes.preconditioning != Preconditioning.AUTO or ((facts.is_gpu or facts.is_remote) and facts.has_one_sign):
        return ""
    # What has lasted for some solves is expected to last for as many again.
    solves = max(facts.solves, _MANY_SOLVES * facts.is_reused, 1)
    matrices = solves * facts.matrices / facts.solves if facts.solves else solves
    matrices = 1 if facts.matrices == 1 < facts.solves else matrices
    is_cheaper = facts.direct_seconds(solves, matrices) < facts.iterative_seconds(iterative, solves, matrices)
    if facts.solves or facts.is_reused or facts.samples > 1:
        return "the factors serve many solves" * is_cheaper
    is_hard = not facts.has_one_sign or (facts.is_complex and bool(facts.skewness))
    return "the factors are cheaper than iterating" * (is_hard and is_cheaper)


def choose_recipes(facts: Facts, wishes: Wishes) -> list[Recipe]:
    """Return what to try, in turn, until one works."""
    if wishes.method == Method.DIRECT:
        return [Recipe(Method.DIRECT, reason="it was asked for", pivots=pivots) for pivots in (False, True)]
    first = _iterative(facts, wishes)
    recipes = [first]
    if wishes.preconditioning == Preconditioning.AUTO and first.preconditioning != Preconditioning.JACOBI:
        plain = _iterative(facts, wishes._replace(preconditioning=Preconditioning.JACOBI))
        recipes.append(plain._replace(reason="no better preconditioner has worked"))
    if wishes.method != Method.AUTO:
        return recipes
    if recipes[-1].method != Method.GMRES:
        recipes.append(recipes[-1]._replace(method=Method.GMRES, reason="it needs neither symmetry nor definiteness"))
    if not facts.has_entries:
        return recipes
    reason = _reason_for_factors(facts, wishes, first) if facts.factors_fit else ""
    factors = [
        Recipe(Method.DIRECT, reason=reason or "iterating has not worked"),
        Recipe(Method.DIRECT, reason="static pivots have not worked", pivots=True),
    ]
    return [*factors, *recipes] if reason else [first, *factors, *recipes[1:]]
