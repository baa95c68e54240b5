"""A generated kernel, as users get it."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mcfc.codegen.cache import give_libraries_a_cache
from mcfc.codegen.spec.arguments import Input
from mcfc.codegen.spec.request import Code, Request
from mcfc.codegen.spec.schedules import Schedule

if TYPE_CHECKING:
    from loopy import TranslationUnit

#: What `Kernel.steps` shows, in order.
STEPS = ("terms", "stages", "plain", "scheduled", "source")


def generator() -> ModuleType:
    """Return the module that generates kernels. It loads loopy, which a cached kernel does not need."""
    give_libraries_a_cache()
    from mcfc.codegen import generation

    return generation


@dataclass(frozen=True)
class Kernel:
    """A work-group of the shape `block` takes batches of `cells` entities."""

    request: Request = field(repr=False)
    code: Code
    #: The translation unit that a user has given in place of the generated one.
    transformed: TranslationUnit | None = field(default=None, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def target(self) -> str:
        return self.request.target

    @property
    def source(self) -> str:
        return self.code.source

    @property
    def schedule(self) -> Schedule:
        return self.code.schedule

    @property
    def cells(self) -> int:
        return self.code.cells

    @property
    def block(self) -> tuple[int, int]:
        return self.code.block

    @property
    def team(self) -> int:
        """The threads that share an entity."""
        return self.code.block[1]

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.code.inputs

    @property
    def flops(self) -> int:
        return self.code.flops

    @property
    def bytes(self) -> int:
        return self.code.bytes

    @functools.cached_property
    def _generated(self) -> Any:
        return generator().generate(self.request)

    @property
    def loopy(self) -> TranslationUnit:
        """The loopy translation unit that `source` was printed from."""
        return self._generated.unit if self.transformed is None else self.transformed

    def with_loopy(self, transformed: TranslationUnit) -> Kernel:
        """Return the kernel of a transformed `loopy`. Only a plain one may change its work-groups."""
        code = generator().regenerate(self.request, self._generated, transformed)
        kernel = Kernel(self.request, code, transformed)
        vars(kernel)["_generated"] = self._generated
        return kernel

    @functools.cached_property
    def steps(self) -> dict[str, str]:
        """The result of each of the compiler's steps, as text: terms, stages, plain, scheduled and source."""
        return generator().step_texts(self.request)

    def replace(self, **changes: Any) -> Kernel:
        return dataclasses.replace(self, **changes)
