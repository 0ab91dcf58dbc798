"""SimNIBS's default solver on a saved system. `fem.py` runs this with the system's own Python.

It is PETSc's conjugate gradients with hypre's BoomerAMG and HMIS coarsening. SimNIBS solves to a
relative residual of 1e-10; 1e-5 is timed too, as that is hpcfield's tolerance.
"""

import json
import sys
import time

import numpy as np
from petsc4py import PETSc


def main(path: str) -> None:
    system = np.load(path)
    sides = system["b"]
    pattern = (system[name].astype(PETSc.IntType) for name in ("rows", "columns"))
    matrix = PETSc.Mat().createAIJ(len(sides), csr=(*pattern, system["values"].astype(float)))
    PETSc.Options().insertString(
        "-ksp_type cg -pc_type hypre -pc_hypre_type boomeramg -pc_hypre_boomeramg_coarsen_type HMIS"
    )
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setFromOptions()
    start = time.perf_counter()
    solver.setUp()
    set_up = time.perf_counter() - start
    times = {}
    for tolerance in (1e-10, 1e-5):
        solver.setTolerances(rtol=tolerance)
        start = time.perf_counter()
        for side in sides.T:
            solver.solve(PETSc.Vec().createWithArray(side.copy()), matrix.createVecRight())
            if solver.getConvergedReason() <= 0:
                sys.exit("hypre did not converge")
        each = (time.perf_counter() - start) / sides.shape[1]
        times[f"{tolerance:g}"] = {"set_up": set_up, "solve": each, "iterations": solver.its}
    print(json.dumps(times))


if __name__ == "__main__":
    main(sys.argv[1])
