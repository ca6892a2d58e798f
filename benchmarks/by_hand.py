"""What an expert would do with the games of applications.py. These are the yardsticks, and the independent judges."""

import casadi
import numpy as np
import piqp
import pyomo.environ as pyo
import pyscipopt
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse


class Potential:
    """A linear-quadratic game with a symmetric M, as the program min ½x'Mx + d'x. Pyomo's own reader fills it."""

    def __init__(self, model):
        self.variables = [v for player in model.player.values() for v in player.component_data_objects(pyo.Var)]
        self.owner = np.array([v.parent_block().index() for v in self.variables])
        self.whole = np.array([v.is_integer() for v in self.variables])
        self.lb, self.ub = _ends(self.variables)
        n, place = len(self.variables), {id(v): i for i, v in enumerate(self.variables)}
        self.d, second = np.zeros(n), []
        for k, player in model.player.items():
            (objective,) = player.component_data_objects(pyo.Objective)
            cost = generate_standard_repn(int(objective.sense) * objective.expr)
            for variable, value in zip(cost.linear_vars, cost.linear_coefs):
                self.d[place[id(variable)]] += value * (variable.parent_block() is player)
            for (u, v), value in zip(cost.quadratic_vars, cost.quadratic_coefs):
                i, j = place[id(u)], place[id(v)]
                second += [(a, b, value) for a, b in ((i, j), (j, i)) if self.owner[a] == k]
        rows = list(model.component_data_objects(pyo.Constraint))
        bodies = [generate_standard_repn(row.body) for row in rows]
        first = [
            (r, place[id(v)], c) for r, body in enumerate(bodies) for v, c in zip(body.linear_vars, body.linear_coefs)
        ]
        self.M, self.A = _sparse(second, (n, n)), _sparse(first, (len(rows), n))
        self.lower, self.upper = _ends(rows) - [body.constant for body in bodies]

    def value(self, x):
        return x @ (self.M @ x / 2 + self.d)

    def minimum(self):
        """By PIQP, for continuous variables."""
        solver, same, A = piqp.SparseSolver(), self.lower == self.upper, sparse.csr_matrix(self.A)
        rows = A[same].tocsc(), self.upper[same], A[~same].tocsc(), self.lower[~same], self.upper[~same]
        solver.setup(sparse.csc_matrix(self.M), self.d, *rows, self.lb, self.ub)
        if solver.solve() != piqp.PIQP_SOLVED:
            raise RuntimeError("PIQP failed")
        return np.array(solver.result.x)

    def response(self, k, x):
        """The point after player k's best response by SCIP, and its relative gain. No constraint may be shared."""
        own, scip = np.flatnonzero(self.owner == k), pyscipopt.Model()
        Q, A, rest = self.M[own][:, own].toarray(), self.A[:, own].toarray(), x * (self.owner != k)
        scip.hideOutput()
        scip.setParam("limits/gap", 1e-7)
        y = [
            scip.addVar(lb=self.lb[i], ub=min(self.ub[i], scip.infinity()), vtype="CI"[int(self.whole[i])]) for i in own
        ]

        def linear(weights):
            return pyscipopt.quicksum(weights[j] * y[j] for j in np.flatnonzero(weights))

        for r in np.flatnonzero(A.any(axis=1)):
            ends = (end if np.isfinite(end) else None for end in (self.lower[r], self.upper[r]))
            scip.addCons(pyscipopt.ExprCons(linear(A[r]), *ends))
        cost = linear((self.d + self.M @ rest)[own])
        # Each block of Q is b·(Σy)², which SCIP gets as one square.
        for block in np.unique(Q[Q.any(axis=1)], axis=0):
            amount, square = scip.addVar(), scip.addVar()
            scip.addCons(amount == linear(block / block.max()))
            scip.addCons(block.max() / 2 * amount**2 <= square)
            cost += square
        scip.setObjective(cost)
        scip.optimize()
        moved = x.copy()
        moved[own] = [scip.getVal(variable) for variable in y]
        return moved, (self.value(x) - self.value(moved)) / max(abs(self.value(moved) - self.value(rest)), 1)

    def regret(self, x):
        return max(self.response(k, x)[1] for k in np.unique(self.owner))

    def take_turns(self):
        """From zero, until a whole round gains nobody a millionth."""
        x, players, quiet, k = np.zeros(len(self.d)), self.owner.max() + 1, 0, 0
        while quiet < players:
            moved, gain = self.response(k, x)
            x, quiet = (moved, 1) if gain > 1e-6 else (x, quiet + 1)
            k = (k + 1) % players
        return x


def _ends(components):
    ends = np.array([(c.lb, c.ub) for c in components], float).T
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def _sparse(entries, shape):
    rows, columns, values = zip(*entries)
    return sparse.coo_array((np.array(values, float), (rows, columns)), shape=shape).tocsr()


def local_regret(model, players):
    """The most that Ipopt gains for any of these players from the model's values, as a share of its payoff."""
    return max(_local_gain(model, model.player[k]) for k in players)


def _local_gain(model, player):
    own = [v for v in player.component_data_objects(pyo.Var) if not v.fixed]
    y = casadi.SX.sym("y", len(own))
    known = {id(v): y[i] for i, v in enumerate(own)}

    def symbolic(node):
        if id(node) not in known:
            if not getattr(node, "is_expression_type", bool)():
                return pyo.value(node)
            operands = [symbolic(operand) for operand in node.args]
            is_function = isinstance(node, UnaryFunctionExpression)
            known[id(node)] = (
                getattr(casadi, node.getname())(*operands) if is_function else node._apply_operation(operands)
            )
        return known[id(node)]

    (objective,) = player.component_data_objects(pyo.Objective)
    rows = [
        *player.component_data_objects(pyo.Constraint),
        *model.component_data_objects(pyo.Constraint, descend_into=False),
    ]
    expressions = [row.body for row in rows]
    now = int(objective.sense) * pyo.value(objective)
    cost = (int(objective.sense) * symbolic(objective.expr) - now) / max(abs(now), 1e-3)
    program = {"x": y, "f": cost, "g": casadi.SX(casadi.vertcat(*map(symbolic, expressions)))}
    quiet = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "tol": 1e-9, "mu_init": 1e-6, "bound_push": 1e-6}
    solver = casadi.nlpsol("judge", "ipopt", program, {"print_time": False, "ipopt": quiet})
    (lb, ub), (lower, upper) = _ends(own), _ends(rows) if rows else ([], [])
    answer = solver(x0=[v.value for v in own], lbx=lb, ubx=ub, lbg=lower, ubg=upper)
    return -float(answer["f"]) if solver.stats()["success"] else np.inf
