"""The Pyomo transformation `gnep.nikaido_isoda`.

It writes out the two subproblems of the D.C. (difference of convex functions) method as Pyomo models: the inner problem
of the regularised Nikaido-Isoda gap function, and the linearised problem of one step. The work is in `reformulation`,
which is imported only when the transformation is applied.
"""

from collections.abc import Sequence

from pyomo.core.base import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData


@TransformationFactory.register("gnep.nikaido_isoda", doc="Generate the subproblems of the D.C. method for a game.")
class NikaidoIsoda(Transformation):
    """Adds the block `nikaido_isoda`, set at the model's current values. Applying it again replaces the block."""

    def _apply_to(self, model: BlockData, alpha: float | Sequence[float] | None = None) -> None:
        from pyomo_gnep.reformulation.transformation import add_block

        add_block(model, alpha)
