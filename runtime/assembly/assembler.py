"""Assembly of forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mcfc.codegen.compiler import is_complex
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.locks import ForkSafeLock
from mcfc.codegen.spec.schedules import Schedule
from mcfc.forms.form import Form
from mcfc.operators.foreign import as_form
from mcfc.runtime.arrays import is_near, overwrite, to_host
from mcfc.runtime.assembly.conditions.dirichlet import Conditions, listed
from mcfc.runtime.assembly.execution.values import Values, device_of
from mcfc.runtime.assembly.in_pairs import InPairs
from mcfc.runtime.assembly.operators.matrices import Matrices
from mcfc.runtime.assembly.operators.operator import Operator
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.assembly.samples import batch_of, coefficients_of, pieces, samples_in_a_piece
from mcfc.runtime.devices.device import Array, DeviceChoice
from mcfc.runtime.devices.roofline import Cost
from mcfc.runtime.guards import naming_lack_of_memory, one_at_a_time
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.progress import Progress
from mcfc.runtime.spaces.function import Function

Output: TypeAlias = Array | Function | Matrix | None
#: A sample's element tensors and values take about this many times the entries of its result.
_WORKSPACE = 4


class Assembler:
    """A form on a mesh and a device. Kernels and index maps are built once, when they are first needed.

    bcs: conditions whose rows and columns become those of the identity, and whose values go into a vector.
    lifting: for a vector with conditions, the bilinear form whose action on their values is subtracted.
    schedule: a Schedule or its name.
    tune: if true, the first use times `schedules` and keeps the fastest. "atomics" lets those with atomics take part.
    kernels: kernels of this form, perhaps transformed, for `assemble` to run in place of its own.
    """

    @naming_lack_of_memory
    def __init__(
        self,
        form: Form,
        mesh: Mesh,
        *,
        device: DeviceChoice = None,
        dtype: DTypeLike = "float64",
        bcs: Conditions = (),
        lifting: Form | None = None,
        schedule: Schedule | str | None = None,
        tune: bool | str = False,
        kernels: Sequence[Kernel] = (),
    ) -> None:
        layout = InPairs if is_complex(dtype) else Assembly
        self.layout = layout(
            form,
            mesh,
            device=device,
            dtype=dtype,
            bcs=bcs,
            lifting=lifting,
            schedule=schedule,
            tune=tune,
            kernels=kernels,
        )
        self.form = self.layout.form
        self.mesh = self.layout.mesh
        self.device = self.layout.device
        self.dtype = self.layout.dtype
        #: The space of each argument, the test function's first.
        self.spaces = self.layout.spaces
        self._lock = ForkSafeLock()
        self._bcs = listed(bcs)
        self._forms = [self.form, *([] if lifting is None else [as_form(lifting)])]

    @property
    def schedules(self) -> list[Schedule]:
        """The schedules that are worth trying on this device, the default first."""
        return self.layout.schedules

    @property
    def timings(self) -> dict[Schedule, float]:
        """With `tune`, the seconds that each schedule took when the tuner last chose one."""
        return dict(self.layout.timings)

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels that `assemble` runs."""
        return self.layout.kernels

    @property
    def schedule(self) -> Schedule | None:
        """The schedule of the first kernel, with every choice made."""
        return next((kernel.schedule for kernel in self.kernels), None)

    @property
    def cost(self) -> Cost:
        """The flops and the compulsory bytes of `assemble`."""
        return self.layout.cost

    @one_at_a_time
    def assemble(self, values: Values = None, out: Output = None) -> Any:
        """Return a number, a vector or a Matrix. With `out`, an earlier result is refilled in place."""
        array = out.dofs if isinstance(out, Function) else out.data if isinstance(out, Matrix) else out
        if array is None or not self.spaces or not is_near(array, self.device):
            return self.layout.assemble(values, out)
        result = self.layout.assemble(values)
        entries = result.data if isinstance(result, Matrix) else result
        if (array.shape, array.dtype) != (entries.shape, entries.dtype):
            return self.layout.assemble(values, out)  # which says what is wrong with it
        overwrite(array, entries)
        return out

    @one_at_a_time
    def assemble_samples(self, values: Values) -> Any:
        """Assemble for values of which some have a leading axis of samples. The result has that axis too.

        It is a NumPy array for a functional, an array of the device for vectors, and `Matrices` for a bilinear form.
        """
        coefficients = [*(w for form in self._forms for w in form.coefficients()), *coefficients_of(self._bcs)]
        batch = batch_of(values, coefficients, self.mesh, self.device)
        layout = self.layout
        shape = batch.count, layout.size
        each = _WORKSPACE * max(layout.size, self.mesh.num_cells)
        size = samples_in_a_piece(batch, each, self.device) if layout.takes_samples else 1
        if size == batch.count:
            rows = layout.entries(batch).reshape(shape)
        else:
            rows = np.empty(shape, self.dtype)
            with Progress("assembling samples", batch.count) as progress:
                for chosen, piece in pieces(batch, size):
                    rows[chosen] = to_host(layout.entries(piece)).reshape(size, -1)[: len(chosen)]
                    progress.step(count=len(chosen))
            fits = rows.nbytes <= getattr(self.device, "largest_array", np.inf) and not self.device.is_on_host
            rows = self.device.to_device(rows) if fits and self.spaces else rows
        if len(self.spaces) == 2:
            return Matrices(layout.matrix_of(self.device.empty(0, self.dtype)), rows)
        return rows if self.spaces else to_host(rows)[:, 0]

    @one_at_a_time
    def operator(self, values: Values = None, storage: str | None = None) -> Operator:
        """Return a matrix-free operator that stores nothing ("recomputed"), "quadrature" data or element "matrices".

        By default a cost model picks one of the first two.
        """
        return self.layout.operator(values, storage)

    @one_at_a_time
    def element_tensors(
        self, values: Values = None, cells: ArrayLike | slice | None = None, *, without_dS: bool = False
    ) -> Any:
        """Return (cells, test dofs, trial dofs, ...) for all cells or a slice or list of them, in the user's order.

        Boundary and vertex terms add to their cell's tensor. `Space.cell_dofs` gives the dof of each row.
        """
        return self.layout.element_tensors(values, cells, without_dS=without_dS)

    @one_at_a_time
    def facet_tensors(self, values: Values = None) -> tuple[np.ndarray, Array]:
        """Return the '+' and '-' cell of each interior facet, and its dS tensor, with the '+' dofs first."""
        return self.layout.facet_tensors(values)


def assemble(form: Form, mesh: Mesh, values: Values = None, *, out: Output = None, **options: Any) -> Any:
    """Assemble a form once. The options are those of Assembler."""
    options["device"] = device_of(options.get("device"), values, out)
    return Assembler(form, mesh, **options).assemble(values, out)


def assemble_system(
    a: Form, L: Form, mesh: Mesh, values: Values = None, bcs: Conditions = (), **options: Any
) -> tuple[Matrix, Any]:
    """Return the matrix and the vector of a == L, with the conditions applied so that symmetry is kept."""
    return (
        assemble(a, mesh, values, bcs=bcs, **options),
        assemble(L, mesh, values, bcs=bcs, lifting=a if bcs else None, **options),
    )
