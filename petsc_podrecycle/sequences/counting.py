"""The products with A and the applications of the PC that one of PETSc's own solvers makes."""

from __future__ import annotations

from petsc4py import PETSc

from ..backend import capi
from ..backend.owned import owned


def _events() -> tuple[int, int]:
    """PETSc counts an event that is nested in one of its own kind only once."""
    products, applications = (PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("MatMult", "PCApply"))
    return products, applications


class WorkCounter:
    """By PETSc's event log. Start it after the set-up, which has products of its own."""

    def __init__(self) -> None:
        if not PETSc.Log.isActive():
            PETSc.Log.begin()
        self.start()

    def start(self) -> None:
        self._before = _events()

    def stop(self, ksp: PETSc.KSP, rhs: PETSc.Vec) -> tuple[int, int] | None:
        """Without the products within the PC, which one more application shows. Collective.

        None if PETSc has no log, or a caught error has left an event open on a rank, and so uncounted.
        """
        after = _events()
        products, applications = (new - old for new, old in zip(after, self._before))
        is_counted = any(after) and (applications > 0 or not ksp.getIterationNumber())
        if len(set(ksp.getComm().tompi4py().allgather((is_counted, applications)))) > 1 or not is_counted:
            return None
        if applications:
            with owned(ksp.getPC()) as pc, owned(rhs.duplicate()) as image:
                was_reused = capi.is_reused(ksp)  # a set-up that the PC has asked for is the next solve's
                capi.set_reused(ksp, True)
                pc.apply(rhs, image)
                capi.set_reused(ksp, was_reused)
            products -= applications * (_events()[0] - after[0])
        return (products, applications) if products >= 0 else None  # an inner iteration varies in length
