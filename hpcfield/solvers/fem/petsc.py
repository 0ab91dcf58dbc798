"""The finite element system solved by PETSc, one source at a time and in float64."""

import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, kronsum

from hpcfield.arrays import Floats
from hpcfield.errors import ComputeError, InputError

DEFAULTS = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-6"}


def _petsc() -> Any:
    try:
        from petsc4py import PETSc
    except ImportError:
        raise InputError(
            "the solver petsc needs petsc4py, which has no wheel. Install the extra, as in "
            "`pip install '.[petsc]'` (docs/clusters.md has a faster way), or use the solver fem."
        ) from None
    return PETSc


class PetscSystem:
    """Solves a connected Laplacian, like `Multigrid`, with PETSc's own options."""

    def __init__(self, matrix: csr_array, options: Mapping[str, str]) -> None:
        petsc = _petsc()
        prefix = f"hpcfield{uuid.uuid4().hex[:8]}_"
        # Tying one node to ground suits direct solvers, and only adds a constant to the solution.
        tie = np.zeros(matrix.shape[0])
        tie[matrix.diagonal().argmax()] = matrix.diagonal().max()
        tied = csr_array(matrix + diags_array(tie))
        rows = tied.indptr.astype(petsc.IntType), tied.indices.astype(petsc.IntType), tied.data
        operator = petsc.Mat().createAIJ(tied.shape, csr=rows, comm=petsc.COMM_SELF)
        operator.setOption(petsc.Mat.Option.SPD, True)
        self._x, self._b = operator.createVecs()
        self._ksp = petsc.KSP().create(petsc.COMM_SELF)
        database = petsc.Options(prefix)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(operator)
        given = DEFAULTS | dict(options)
        try:
            for key, value in given.items():
                database[key] = value
            self._ksp.setFromOptions()
            self._ksp.solve(self._b, self._x)  # PETSc reads some options only now
            unused = [key for key in options if not database.used(key)]
        except petsc.Error as error:
            said = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in said if " at " not in line).strip()
            raise InputError(f"PETSc refuses the options {dict(options)}: {cause}.") from None
        finally:
            for key in given:
                del database[key]
        if unused:
            raise InputError(
                f"PETSc does not use the option '{unused[0]}' with {self._ksp.getType()} and "
                f"{self._ksp.getPC().getType()}. Check its spelling, or remove it."
            )

    def solve(self, b: Floats, *, slack: float = 0) -> Floats:
        """The solutions for the columns of b, which they replace, to PETSc's own tolerance."""
        for column in np.flatnonzero(b.any(axis=0)):
            side = b[:, column].astype(np.float64)
            self._b.array[:] = side - side.mean()
            self._ksp.solve(self._b, self._x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                raise ComputeError(
                    f"PETSc did not converge in {self._ksp.getIterationNumber()} iterations "
                    f"(reason {reason}). Raise ksp_max_it, or choose another pc_type."
                )
            b[:, column] = self._x.array_r - self._x.array_r.mean()
        return b


def check_options(options: Mapping[str, str]) -> None:
    """Try the options on a small grid, so that a mistake costs no time."""
    line = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(24, 24))
    PetscSystem(csr_array(kronsum(kronsum(line, line), line)), options)
