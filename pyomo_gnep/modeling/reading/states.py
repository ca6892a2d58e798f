"""Keeps a shared state with a long recursion as variables, where substituting it would be dense or unstable.

Let the equalities g(s, x) = 0 define the states s, such as a climate or a fish stock, one after another. Each player k
gets a copy s_k of them as hidden variables, with g(s_k, x) = 0 as its own constraints. One further copy r belongs to no
player, and is paired with g(r, x) = 0 as a market's price is. Everywhere else, the state is read as

    s  =  r + Σ_k (s_k − r).

At a feasible point all copies agree. When player k deviates, r and the other copies stay where they are, so s = s_k,
which is the state that the deviation brings about. The game is therefore the same as after substitution. But its
matrices are sparse, and each player's multipliers on its constraints are its costates.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.forms import Form
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.components.markets import Market

from .constraints import ConstraintForm, read_form
from .definitions import SharedEqualities, naming_in_errors, residual_of

# A recursion of at most this many steps is always substituted. So is one with fewer steps than there are players.
MAX_SUBSTITUTED_STEPS = 12
# A recursion that multiplies an error by more than this is unstable.
MAX_SUBSTITUTED_GROWTH = 1e4


class Step(NamedTuple):
    """An equality, the state that it defines, and that state's coefficient in the equality's residual."""

    equality: ConstraintData
    state: VarData
    coefficient: float


class _Copy(VarData):
    """A hidden variable that has the name and the value of a state, and no bounds."""

    def __init__(self, state: VarData) -> None:
        super().__init__()
        self.original, self._domain, self._value = state, pyo.Reals, state.value

    @property
    def name(self) -> str:
        return str(self.original.name)


@dataclass(frozen=True, eq=False)
class States:
    """The steps of the recursion in order, and the copies of their states: each player's, and then the common one."""

    steps: list[Step]
    copies: list[list[VarData]]

    @classmethod
    def added_to(cls, layout: Layout, equalities: SharedEqualities) -> "States | None":
        """Give the players their copies, and add the markets. Or change nothing, and return None."""
        steps = _recursion(layout, equalities)
        if steps is None:
            return None
        copies: list[list[VarData]] = [[_Copy(step.state) for step in steps] for _ in range(len(layout.players) + 1)]
        for player, own in zip(layout.players, copies):
            player.variables += own
        for (equality, _, coefficient), price in zip(steps, copies[-1]):
            layout.markets.append(
                Market(equality, price, (equality.body, equality.upper), 1.0 if coefficient > 0 else -1.0)
            )
        return cls(steps, copies)

    def define(self, reader: FormReader) -> None:
        """Store s = r + Σ_k (s_k − r) as the definition of each state."""
        for step, (*own, common) in zip(self.steps, zip(*self.copies)):
            form = Form()
            form.linear = {reader.columns[id(copy)]: 1.0 for copy in own} | {reader.columns[id(common)]: 1.0 - len(own)}
            form.drop_zeros()
            reader.definitions[id(step.state)] = reader.compressed(form)

    def read(self, reader: FormReader) -> tuple[list[ConstraintForm], list[Form]]:
        """Return the players' constraints on their copies, and the conditions of the common copy."""
        residuals, forms = [residual_of(step.equality) for step in self.steps], []
        for copies in self.copies:
            columns = {id(step.state): reader.columns[id(copy)] for step, copy in zip(self.steps, copies)}
            with_copy = reader.with_columns(columns)
            forms.append([read_form(step.equality, g, with_copy) for step, g in zip(self.steps, residuals)])
        constraints = [
            ConstraintForm(step.equality, form, 0.0, 0.0, owner, is_explicit=False)
            for owner, own_forms in enumerate(forms[:-1])
            for step, form in zip(self.steps, own_forms)
        ]
        return constraints, forms[-1]


def _recursion(layout: Layout, equalities: SharedEqualities) -> list[Step] | None:
    """Return a step for every unowned variable if they should be kept, and otherwise None.

    Each must enter its equality linearly, so that it is a function of the players' variables.
    """
    variables = layout.variables + layout.unowned
    min_depth = max(MAX_SUBSTITUTED_STEPS, len(layout.players)) + 1
    is_plain = layout.players and not layout.sos_constraints and not layout.disjunctions
    if len(layout.unowned) < min_depth or not is_plain:
        return None
    order, depth = _order(layout, equalities)
    if depth < min_depth or len(order) < len(layout.unowned) or not all(v.is_continuous() for v in variables):
        return None

    reader = FormReader({id(variable): column for column, variable in enumerate(variables)})
    # This bounds the factor by which an error in an earlier state grows on its way to each state.
    growth: dict[int, float] = {}
    steps = []
    for equality, state in order:
        column = reader.columns[id(state)]
        with naming_in_errors(equality):
            split = reader.read_linear_in(residual_of(equality), [state])
        if split is None or not split[0].get(0):
            return None
        reader.columns[id(state)], coefficient = column, split[0][0]
        terms = reader.expanded(split[1].linear).items()
        growth[column] = max(sum(abs(value / coefficient) * growth.get(j, 0.0) for j, value in terms), 1.0)
        steps.append(Step(equality, state, coefficient))
    is_dense = len(layout.variables) > ALWAYS_DENSE_VARIABLES
    return steps if is_dense or max(growth.values()) > MAX_SUBSTITUTED_GROWTH else None


def _order(layout: Layout, equalities: SharedEqualities) -> tuple[list[tuple[ConstraintData, VarData]], int]:
    """Pair each equality that has a single unknown left with that unknown, in turn. Also return the longest chain."""
    unknowns = {id(variable): variable for variable in layout.unowned}
    left = {key: set(keys) for key, keys in equalities.unknowns_in.items()}
    queue, order, depths = deque(c for c in equalities.all if len(left[id(c)]) == 1), [], dict[int, int]()
    while queue:
        equality = queue.popleft()
        for key in list(left[id(equality)]):
            depths[key] = 1 + max((depths.get(other, 0) for other in equalities.unknowns_in[id(equality)]), default=0)
            order.append((equality, unknowns[key]))
            for other in equalities.containing[key]:
                left[id(other)].discard(key)
                queue.extend([other] if len(left[id(other)]) == 1 else [])
    return order, max(depths.values(), default=0)
