"""The block that the Pyomo transformation `gnep.nikaido_isoda` adds to a model, for running the D.C. method by hand.

That method minimises the game's regularised Nikaido-Isoda gap V, written as a difference of convex functions (see
gap.py). The block holds its two convex subproblems at a point x, as Pyomo models. The inner problem defines V(x), and
the solution of the linearised problem is the next iterate.
"""

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.block import BlockData, ScalarBlock

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.scaling import starting_point
from pyomo_gnep.modeling.components.inventory import GENERATED_BLOCK_ATTRIBUTE
from pyomo_gnep.modeling.reading.reader import read_model

from .gap import Gap, GapPoint, checked_alpha, require_gap
from .programs import build_model, make_program, set_cost

# The block is added to the model under this name.
NIKAIDO_ISODA_BLOCK_NAME = "nikaido_isoda"


class NikaidoIsodaBlock(ScalarBlock):
    """A block with the models `inner` and `linearized`, and the list `alpha` of each player's regularisation.

    It is a snapshot of the model's data. A point x lists the variables in the order in which they were declared.
    """

    def __init__(self, gap: Gap) -> None:
        super().__init__(concrete=True)
        # This mark keeps the block from being read as a player.
        setattr(self, GENERATED_BLOCK_ATTRIBUTE, True)
        self._gap = gap
        self.alpha = gap.alpha.tolist()
        self.inner = build_model(gap.game, gap.inner, "inner", "z")
        self.linearized = build_model(gap.game, gap.linearized, "linearized", "x")

    def gap(self, x: Sequence[float] | Array) -> float:
        """Return V(x). It is zero where x meets the first-order conditions, which need not be at an equilibrium."""
        return self._evaluate(x).value

    def set_point(self, x: Sequence[float] | Array) -> None:
        """Make `inner` and `linearized` the subproblems at x, with x as their initial values."""
        gap, point = self._gap, self._evaluate(x)
        hessian_factor = 1.0
        if not gap.is_quadratic:
            # With nonlinear costs, a trial step finds how much the Hessian must be scaled up for the gap to fall.
            inner, linearized = (make_program(gap.game, form, "auto", Clock()) for form in (gap.inner, gap.linearized))
            with numerical_settings():
                step = gap.step(point, inner, linearized)
            if step is not None:
                _, hessian_factor = step
        set_cost(self.inner, gap.game, gap.inner_cost(point.x))
        set_cost(self.linearized, gap.game, gap.linearized_cost(point, hessian_factor))
        start = gap.game.clip(point.x)[gap.game.labels.order].tolist()
        for variables in (self.inner.z, self.linearized.x):
            variables.set_values(dict(enumerate(start)), skip_validation=True)

    def _evaluate(self, x: Sequence[float] | Array) -> GapPoint:
        """Evaluate the gap at a point that the user gave, and raise `ModelError` if that fails."""
        gap = self._gap
        with numerical_settings():
            point = gap.at(gap.game.from_user_order(x), make_program(gap.game, gap.inner, "auto", Clock()))
        if point is None:
            raise ModelError(
                "The inner problem has no solution at this point. Check that the constraints can be met, "
                "and choose a point where the objectives are defined."
            )
        return point


def add_block(model: BlockData, alpha: float | Sequence[float] | None) -> None:
    """Add the block, set at the model's current values. An earlier one is replaced only once the new one is built."""
    with numerical_settings():
        game = read_model(model).game
        existing = getattr(model, NIKAIDO_ISODA_BLOCK_NAME, None)
        if existing is not None and not hasattr(existing, GENERATED_BLOCK_ATTRIBUTE):
            raise ModelError(f"The model already has a component named {NIKAIDO_ISODA_BLOCK_NAME}. Rename it.")
        require_gap(game)
        x = np.where(np.isnan(game.start), starting_point(game), game.start)
        alphas = None if alpha is None else checked_alpha(game, alpha)
        block = NikaidoIsodaBlock(Gap(game, x, alphas, np.ones(game.players)))
        block.set_point(x[game.labels.order])
    if existing is not None:
        model.del_component(existing)
    model.add_component(NIKAIDO_ISODA_BLOCK_NAME, block)
