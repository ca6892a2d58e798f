"""Constraints to add to a game. Each adds to `game.constraints`, and the constraints describe themselves."""

from .formula import total


def cap(game, draw):
    game.require("cap", game.supply, "<=", draw.level(0.3, 1.3, game.top))


def weighted_cap(game, draw):
    load = total(draw.one_of(0.5, 1, 2, 3) * player.x for player in game.players)
    game.require("emissions", load, "<=", draw.level(0.6, 2, game.top))


def budget_in_millions(game, draw):
    """At times one unit short of a round sum, which a relative tolerance would overlook."""
    spent = total(draw.randint(1, 4) * 1e6 * player.x for player in game.players)
    game.require("funds", spent, "<=", 1e6 * draw.level(0.8, 3, game.top) - draw.one_of(0, 1))


def floor(game, draw):
    game.require("floor", game.supply, ">=", draw.level(0.3, 1.2, game.top))


def balance(game, draw):
    game.require("balance", game.supply, "==", int(draw.level(0.4, 1.2, game.top)))


def disc(game, draw):
    game.require("disc", total(player.x**2 for player in game.players), "<=", draw.level(0.1, 0.9, game.top**2))


def follows_rival(game, draw):
    """An own constraint that depends on a rival, who may break it."""
    player = draw.choice(game.players)
    game.require("follow", player.x - game.rival(player).x, "<=", draw.level(0, 0.3, game.top) - 1, player)


def own_minimum(game, draw):
    player = draw.choice(game.players)
    game.require("contract", player.x, ">=", draw.level(0.1, 0.5, game.top), player)


def impossible(game, draw):
    limit = draw.level(0.3, 0.9, game.top)
    game.require("cap", game.supply, "<=", limit)
    game.require("need", game.supply, ">=", limit + draw.one_of(1, game.top))


# With their weights in the draw.
CONSTRAINTS = {
    cap: 8,
    weighted_cap: 3,
    budget_in_millions: 3,
    floor: 2,
    balance: 1.5,
    disc: 1.5,
    follows_rival: 2,
    own_minimum: 1.5,
    impossible: 1,
}
