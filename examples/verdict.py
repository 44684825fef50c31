"""The last lines of each example: is the answer CG's, and what was saved?"""

from petsc4py import PETSc

from petsc_podrecycle import options


def with_cg(recycling_options):
    """The same options with CG and plain GAMG, on the true residual, which is this solver's default norm."""
    ours = ("ksp_podrecycle_", "ksp_python_", "pc_python_", "pc_recycledgamg_")
    if recycling_options.get("pc_python_type") == "petsc_podrecycle.RecycledGAMG":
        recycling_options = {**recycling_options, **options()}
    common = {name: value for name, value in recycling_options.items() if not name.startswith(ours)}
    return {**common, "ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}


def compare(title, run, **overrides):
    """`run(petsc_options)` returns the solution as a Vec, and the linear iterations it took."""
    chosen = options(**{"fallback": True, **overrides})
    expected, cg_iterations = run(with_cg(chosen))
    solution, iterations = run(chosen)
    difference = (solution - expected).norm() / expected.norm()
    PETSc.Sys.Print(
        f"{title}: CG {cg_iterations} iterations, PODRecycle {iterations}, "
        f"saved {cg_iterations - iterations}; the answers differ by {difference:.1e}"
    )
    if not difference < 1e-5:
        raise SystemExit("the answers disagree")


def set_options(solver, petsc_options):
    """Configure a KSP, SNES or TS under a prefix of its own."""
    prefix = f"{petsc_options['ksp_type']}_"
    for name, value in petsc_options.items():
        PETSc.Options(prefix)[name] = value
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()
