"""The earlier names of a game's attributes. Users could reach them on a `QuadraticGame`, so they keep working."""

from operator import attrgetter

from pyomo_gnep.algebra.matrices import Array, Matrix

from .game import Game


class GameWithReleasedNames(Game):
    """The package itself uses only the names to which these forward."""

    binds = property(attrgetter("incidence"))
    choosers = property(attrgetter("optimising_players"))
    known_spans = property(attrgetter("cached_spans"))
    mentions_rivals = property(attrgetter("depends_on_rivals"))
    priced_pairs = property(attrgetter("player_constraint_pairs"))
    rows = property(attrgetter("constraints"))
    shape = property(attrgetter("cache_key"))

    def excess(self, x: Array, gradient: Array) -> Array:
        return self.market_residuals(x, gradient)

    def inherit(self, older: Game) -> bool:
        return self.reuse_caches(older)

    def multipliers(self, prices: Array, weights: Array) -> Matrix:
        return self.player_multipliers(prices, weights)

    def price_curvature(self, x: Array, prices: Array, weights: Array, as_dense: bool) -> Matrix:
        return self.constraint_curvature(x, prices, weights, as_dense).multiplied_out()

    def price_matrix(self, jacobian: Matrix, weights: Array) -> Matrix:
        return self.multiplier_matrix(jacobian, weights)

    def rows_of(self, player: int) -> Array:
        return self.constraints_of(player)
