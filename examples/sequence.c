static const char help[] = "Solves ten related systems with CG and with the KSP that the options choose.\n\
  mpiexec -n 2 ./sequence -python -ksp_type python -ksp_python_type petsc_podrecycle.PODRecycle -pc_type jacobi\n";

#include <petscksp.h>

/* A chain of n springs on an elastic bed that stiffens along its length. */
static PetscErrorCode CreateChain(PetscInt n, Mat *A)
{
  PetscInt first, last;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n, n, 3, NULL, 2, NULL, A));
  PetscCall(MatGetOwnershipRange(*A, &first, &last));
  for (PetscInt row = first; row < last; row++) {
    PetscCall(MatSetValue(*A, row, row, 2.001 + 0.01 * row / n, INSERT_VALUES));
    if (row > 0) PetscCall(MatSetValue(*A, row, row - 1, -1.0, INSERT_VALUES));
    if (row < n - 1) PetscCall(MatSetValue(*A, row, row + 1, -1.0, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Mat       A;
  Vec       b, x[2];
  KSP       ksp[2]; /* CG, and the chosen one */
  PetscInt  total[2] = {0, 0}, its;
  PetscReal size, difference;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(CreateChain(2000, &A));
  PetscCall(MatCreateVecs(A, NULL, &b));
  PetscCall(VecSet(b, 1.0));
  for (int i = 0; i < 2; i++) {
    PC pc;

    PetscCall(VecDuplicate(b, &x[i]));
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp[i]));
    PetscCall(KSPSetType(ksp[i], KSPCG));
    PetscCall(KSPSetNormType(ksp[i], KSP_NORM_UNPRECONDITIONED));
    PetscCall(KSPSetTolerances(ksp[i], 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPGetPC(ksp[i], &pc));
    PetscCall(PCSetType(pc, PCJACOBI));
  }
  PetscCall(KSPSetFromOptions(ksp[1]));

  for (int step = 0; step < 10; step++) {
    PetscCall(MatShift(A, 1e-5));
    for (int i = 0; i < 2; i++) {
      PetscCall(KSPSetOperators(ksp[i], A, A));
      PetscCall(KSPSolve(ksp[i], b, x[i]));
      PetscCall(KSPGetIterationNumber(ksp[i], &its));
      total[i] += its;
    }
  }
  PetscCall(VecNorm(x[0], NORM_2, &size));
  PetscCall(VecAXPY(x[1], -1.0, x[0]));
  PetscCall(VecNorm(x[1], NORM_2, &difference));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "C: CG %d iterations, PODRecycle %d, saved %d; the answers differ by %.1e\n", (int)total[0], (int)total[1], (int)(total[0] - total[1]), (double)(difference / size)));
  PetscCheck(difference < 1e-5 * size, PETSC_COMM_WORLD, PETSC_ERR_PLIB, "the answers disagree");

  for (int i = 0; i < 2; i++) {
    PetscCall(KSPDestroy(&ksp[i]));
    PetscCall(VecDestroy(&x[i]));
  }
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
