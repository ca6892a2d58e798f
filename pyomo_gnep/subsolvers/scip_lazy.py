"""Branch and cut with SCIP, for an integer program whose constraints are generated lazily, as its points turn up.

SCIP passes each integer point that satisfies the constraints so far to a callback, which must add a constraint that
cuts it off. No point is ever accepted as a solution: the caller keeps its own record of those that it wants. So the
search ends as infeasible once every point has been visited or ruled out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import Clock

from .scip import GlobalProgram, Term

# With this priority the callback runs last, and so sees only points that satisfy all the other constraints.
LAZY_HANDLER_PRIORITY = -9_999_999


class LazyProgram(GlobalProgram):
    """A program in integer variables. It calls `cut_off(x)` at each feasible point, to add constraints against x."""

    def __init__(self, lb: Array, ub: Array, cut_off: Callable[[Array], None]) -> None:
        super().__init__(lb, ub, np.ones(len(lb), bool))
        self._cut_off = cut_off
        self._callback_errors: list[BaseException] = []
        # If presolve fixes a point, SCIP only asks the handler to check it, so the callback never sees it. Presolve has
        # also called feasible programs infeasible. It is therefore turned off. A program with no free variable left
        # ends with the same check, so it gets a dummy variable that can never be fixed.
        self._dummy_variable = self.model.addVar(vtype="B")
        off = self.scip.SCIP_PARAMSETTING.OFF
        self.model.setPresolve(off)
        self.model.setHeuristics(off)
        self.model.setSeparating(off)
        # A dual reduction keeps only some of the solutions, and could drop the one that the caller wants.
        self.model.setParams({"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False})
        # These programs are mostly logical constraints, on which strong branching costs more than it saves.
        self.model.setParam("branching/inference/priority", 100_000)
        priority = LAZY_HANDLER_PRIORITY
        handler = self._constraint_handler()
        self.model.includeConshdlr(handler, "lazy", "", enfopriority=priority, chckpriority=priority, needscons=False)

    def _constraint_handler(self) -> Any:
        """Return the SCIP constraint handler. Its class is defined here because PySCIPOpt is imported on first use."""
        program, model, results = self, self.model, self.scip.SCIP_RESULT

        class Handler(self.scip.Conshdlr):  # type: ignore[name-defined,misc]
            """A handler that rejects every point. SCIP prescribes the names of its methods."""

            def conscheck(self, *_: object) -> dict[str, object]:
                """Reject a proposed solution."""
                return {"result": results.INFEASIBLE}

            def consenfolp(self, *_: object) -> dict[str, object]:
                """Have the callback cut off the node's LP solution. After an error, drop the node."""
                return {"result": results.CONSADDED if program._run_callback() else results.CUTOFF}

            consenfops = consenfolp  # A node whose LP was not solved has a pseudo-solution, which is treated alike.

            def conslock(self, constraint: object, lock_type: object, positive: int, negative: int) -> None:
                """Tell SCIP that moving any variable either way may violate a constraint that is yet to come."""
                for variable in [*program.x, program._dummy_variable]:
                    model.addVarLocks(model.getTransformedVar(variable), positive + negative, positive + negative)

        return Handler()

    def _run_callback(self) -> bool:
        """Pass the current point to `cut_off`, and return whether every call so far has succeeded.

        An exception cannot propagate through SCIP. So it is stored, and raised by `advance` once SCIP has stopped.
        """
        try:
            if not self._callback_errors:
                # Adding zero turns a rounded -0.0 into 0.0.
                self._cut_off(np.round([self.model.getSolVal(None, variable) for variable in self.x]) + 0.0)
        except BaseException as error:
            self._callback_errors.append(error)
            self.pause()
        return not self._callback_errors

    def set_objective(self, objective: Term) -> None:
        """Set the linear objective, which is possible only before the search starts."""
        self.model.setObjective(self._record(objective))

    def set_cutoff(self, limit: float) -> None:
        """Let the search skip the points whose objective is at least `limit`. An earlier, lower cutoff is kept."""
        self.model.setObjlimit(min(limit, self.model.getObjlimit()))

    def close(self) -> None:
        """Free the problem now. SCIP calls the handler as it does so, which the garbage collector might clear first."""
        self.model.freeProb()

    def pause(self) -> None:
        """Stop the search after the current node."""
        self.model.setParam("limits/totalnodes", self.model.getNTotalNodes())

    def advance(self, nodes: int, clock: Clock) -> float:
        """Search this many more nodes, and return the dual bound: +inf at the end, and -inf if nothing is proved."""
        outcome = self.minimise(None, clock, clock.remaining / 2, totalnodes=self.nodes + nodes)
        if self._callback_errors:
            raise self._callback_errors[0]
        return outcome.bound

    def _work(self, nodes: int) -> float:
        return 1000.0 + nodes * (100 + self.model.getNConss(False))
