"""The Pyomo transformation `gnep.nikaido_isoda`."""

from collections.abc import Sequence

from pyomo.core.base import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData


@TransformationFactory.register("gnep.nikaido_isoda", doc="Generate the subproblems of the D.C. method for a game.")
class NikaidoIsoda(Transformation):
    """Adds the block `nikaido_isoda`, set at the model's current values. Applying it again replaces the block."""

    def _apply_to(self, model: BlockData, alpha: float | Sequence[float] | None = None) -> None:
        from pyomo_gnep.reformulation.transformation import add_block

        add_block(model, alpha)
