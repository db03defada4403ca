"""Take the tutorial further in acados_template: edit its description, and solve it with AcadosOcpSolver."""

import os
import tempfile

import numpy as np
from tutorial import tutorial

if __name__ == "__main__":
    ocp, _ = tutorial()
    description = ocp.to_acados()
    # Importable from here on: to_acados has loaded the acados_template that belongs to the acados in use.
    from acados_template import AcadosOcpSolver

    description.constraints[0].lbu = np.array([-20.0])
    description.solver_options.hpipm_mode = "ROBUST"

    # acados_template generates and builds in the working folder.
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        solver = AcadosOcpSolver(description, verbose=False)
        status = solver.solve()
    print(f"status {status}, objective {solver.get_cost():.7f}, first acceleration {solver.get(0, 'u')[0]:.4f}")
