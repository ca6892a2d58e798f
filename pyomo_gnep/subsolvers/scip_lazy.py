"""Branch and cut on SCIP, for a program in integers whose constraints are found as its points turn up.

No point is ever accepted: the caller must cut each one off, and notes for itself those that it likes. So the search
ends as infeasible once every point has been met or ruled out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import Clock

from .scip import GlobalProgram, Term

LAST = -9_999_999  # as a priority: the caller sees only points that meet all the other constraints


class LazyProgram(GlobalProgram):
    def __init__(self, lb: Array, ub: Array, cut_off: Callable[[Array], None]) -> None:
        super().__init__(lb, ub, np.ones(len(lb), bool))
        self._cut_off, self._failure = cut_off, list[BaseException]()
        # Presolve passes a point that it has fixed to the check alone, and has called feasible programs infeasible.
        # The same check ends a program with no variable left, so it gets one that can never be fixed.
        self._spare = self.model.addVar(vtype="B")
        off = self.scip.SCIP_PARAMSETTING.OFF
        self.model.setPresolve(off)
        self.model.setHeuristics(off)
        self.model.setSeparating(off)
        # A reduction that keeps only some of the solutions could drop the one that the caller wants.
        self.model.setParams({"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False})
        # These programs are mostly logic, on which strong branching costs more than it saves.
        self.model.setParam("branching/inference/priority", 100_000)
        self.model.includeConshdlr(self._handler(), "lazy", "", enfopriority=LAST, chckpriority=LAST, needscons=False)

    def _handler(self) -> Any:
        program, model, results = self, self.model, self.scip.SCIP_RESULT

        class Handler(self.scip.Conshdlr):  # type: ignore[name-defined,misc]
            def conscheck(self, *_: object) -> dict[str, object]:
                return {"result": results.INFEASIBLE}

            def consenfolp(self, *_: object) -> dict[str, object]:
                return {"result": results.CONSADDED if program._enforced() else results.CUTOFF}

            consenfops = consenfolp

            def conslock(self, constraint: object, kind: object, up: int, down: int) -> None:
                for variable in [*program.x, program._spare]:
                    model.addVarLocks(model.getTransformedVar(variable), up + down, up + down)

        return Handler()

    def _enforced(self) -> bool:
        """False after a failure, which cannot pass through SCIP, and is raised once that has stopped."""
        try:
            if not self._failure:
                self._cut_off(np.round([self.model.getSolVal(None, variable) for variable in self.x]) + 0.0)
        except BaseException as error:
            self._failure.append(error)
            self.pause()
        return not self._failure

    def set_objective(self, objective: Term) -> None:
        """Before the search only."""
        self.model.setObjective(self._noted(objective))

    def set_cutoff(self, limit: float) -> None:
        """Points whose objective is this or more need not be met. The limit can only fall."""
        self.model.setObjlimit(min(limit, self.model.getObjlimit()))

    def close(self) -> None:
        """SCIP calls the handler as it frees the problem, which must not wait until the collector has cleared that."""
        self.model.freeProb()

    def pause(self) -> None:
        """After the present node."""
        self.model.setParam("limits/totalnodes", self.model.getNTotalNodes())

    def advance(self, nodes: int, clock: Clock) -> float:
        """Search so many more nodes. Returns the bound, which is +inf at the end and -inf if nothing is proved."""
        outcome = self.minimise(None, clock, clock.remaining / 2, totalnodes=self.nodes + nodes)
        if self._failure:
            raise self._failure[0]
        return outcome.bound

    def _work(self, nodes: int) -> float:
        return 1000.0 + nodes * (100 + self.model.getNConss(False))
