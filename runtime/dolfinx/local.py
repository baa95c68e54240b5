"""A form's share on this rank, for the functions that fill PETSc's vectors and matrices.

DOLFINx's compiled forms do not keep the UFL that they came from. From the import of this module on they do.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from mcfc.errors import InputError, UnsupportedError, warn
from mcfc.fenicsx import domains_of
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.dolfinx.blocks import blocks_of, size_of
from mcfc.runtime.dolfinx.mesh import cell_nodes, subdomain_data
from mcfc.runtime.dolfinx.owned import owned_entities, tags_of
from mcfc.runtime.dolfinx.pieces import Piece

#: FFCx's options that change no result.
_HARMLESS = {"scalar_type", "sum_factorization", "table_rtol", "table_atol", "verbosity", "epsilon", "language"}
#: A kernel that leaves its element tensor zero. Any function of the C library that takes no arguments will do.
_NO_KERNEL = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p).value


class Source(NamedTuple):
    """A form of UFL's, with what `dolfinx.fem.form` takes beside it."""

    form: Any
    entity_maps: Sequence[Any] = ()
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None


def _remember_sources() -> None:
    original = dolfinx.fem.Form.__init__

    @functools.wraps(original)
    def remembering(self: Any, *arguments: Any, **options: Any) -> None:
        original(self, *arguments, **options)
        caller = sys._getframe(1)
        given = caller.f_locals
        if caller.f_globals is vars(dolfinx.fem.forms) and caller.f_code.co_name in ("_form", "_zero_form"):
            self.mcfc_source = Source(given["form"], given.get("entity_maps") or (), given.get("form_compiler_options"))

    dolfinx.fem.Form.__init__ = remembering


_remember_sources()


class _Placement(NamedTuple):
    rank_on_node: int
    ranks_on_node: int


def _placement(comm: Any) -> _Placement:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    placement = _Placement(node.rank, node.size)
    node.Free()
    return placement


class LocalForm:
    """All ranks make it together. Its results have the dofs that a rank owns, and then its ghosts."""

    def __init__(self, source: Source) -> None:
        self.source = source
        if unknown := set(source.form_compiler_options or ()) - _HARMLESS:
            raise UnsupportedError(f"FFCx's option {unknown.pop()!r} has no counterpart")
        whole = blocks_of(source.form)
        self.spaces = [own for (own,) in whole.spaces]
        self.comm = self.spaces[0].mesh.comm
        dtype = np.dtype(PETSc.ScalarType)
        options = {"dtype": dtype, "device": get_device(None, _placement(self.comm), np.finfo(dtype).dtype.name)}
        domains = [domain for domain in domains_of(source.form) if len(cell_nodes(domain.ufl_cargo()))]
        reasons = []
        try:
            self.pieces = [Piece(domain, whole, list(source.entity_maps), options) for domain in domains]
        except UnsupportedError as error:
            reasons.append(str(error))
        if reasons := self.comm.allreduce(reasons):
            raise UnsupportedError(reasons[0])
        #: What the filling of matrices keeps for this form.
        self.derived: dict[object, Any] = {}

    @functools.cached_property
    def blank(self) -> Any:
        """A form of DOLFINx's with the same entities, whose tensors are zero. It needs no compiler."""
        form = self.source.form
        domains = domains_of(form)
        if not domains:
            return dolfinx.fem.form(form, PETSc.ScalarType)
        mesh = domains[0].ufl_cargo()
        data = subdomain_data(form)
        integrals: dict[Any, list[Any]] = {}
        for kind, tag in dict.fromkeys((x.integral_type(), tag) for x in form.integrals() for tag in tags_of(x)):
            own = integrals.setdefault(dolfinx.fem.IntegralType[kind], [])
            entities = np.asarray(owned_entities(mesh, kind, data.get(kind), tag), np.int32)
            own.append((len(own), _NO_KERNEL, entities, np.zeros(0, np.int8)))
        spaces = [space._cpp_object for space in self.spaces]
        maps = [own._cpp_object for own in self.source.entity_maps]
        return dolfinx.fem.Form(
            dolfinx.fem.form_cpp_class(PETSc.ScalarType)(spaces, integrals, [], [], False, maps, mesh)
        )

    def vector(self) -> np.ndarray:
        parts = [piece.assemble() for piece in self.pieces] or [np.zeros(size_of(self.spaces[0]), PETSc.ScalarType)]
        return sum(parts[1:], parts[0])

    def action(self, x: np.ndarray) -> np.ndarray:
        return sum((piece.action(x) for piece in self.pieces), np.zeros(size_of(self.spaces[0]), x.dtype))


def each(function: Any, forms: Any) -> Any:
    """Apply a function to a form, or to those in nested lists. None stays."""
    if isinstance(forms, list | tuple | np.ndarray) and not isinstance(forms, Source):
        return [each(function, own) for own in forms]
    return None if forms is None else function(forms)


def _source_of(form: Any) -> Source:
    if isinstance(form, Source):
        return form
    if isinstance(form, ufl.BaseForm):
        return Source(form)
    if not isinstance(form, dolfinx.fem.Form):
        raise InputError(f"expected a form of UFL's or of DOLFINx's, not {type(form).__name__}")
    if not hasattr(form, "mcfc_source"):
        raise UnsupportedError("it was compiled before mcfc's functions were imported, or not from UFL")
    return form.mcfc_source


def _kept(source: Source, name: str) -> tuple[dict[object, Any], object]:
    """UFL's forms have a dictionary for those who assemble them."""
    key = "mcfc", name, tuple(map(id, source.entity_maps)), repr(source.form_compiler_options)
    return getattr(source.form, "_cache", {}), key


def _local_form(form: Any) -> LocalForm:
    source = _source_of(form)
    known, key = _kept(source, "local")
    if key not in known:
        known[key] = LocalForm(source)
    return known[key]


def local_forms(forms: Any) -> Any:
    """Return them in the same lists, or None, with a warning, if DOLFINx has to assemble them."""
    try:
        return each(_local_form, forms)
    except UnsupportedError as error:
        warn(f"DOLFINx assembles this form itself: {error}")
        return None


def compiled(form: Any) -> Any:
    """Return a form as DOLFINx's own functions take it."""
    if isinstance(form, dolfinx.fem.Form):
        return form
    source = _source_of(form)
    known, key = _kept(source, "compiled")
    if key not in known:
        known[key] = dolfinx.fem.form(dtype=PETSc.ScalarType, **source._asdict())
    return known[key]
