"""From a seed to a game: domain x base payoff x extras x constraints x rewriting."""

from . import bases, extras
from .constraints import CONSTRAINTS
from .draw import Draw, tidy
from .game import Game, Player

MOST_VARIABLES = 3  # a player


def generate(seed):
    draw = Draw(seed)
    domain = draw.weighted({"binary": 12, "integer": 33, "continuous": 42, "mixed": 13})
    base = draw.weighted(bases.CHOICES if domain == "binary" else bases.QUANTITIES | bases.POSITIONS)
    game = _players(draw, domain, base)
    game.family = base.__name__
    game.parts.append(f"{base.__name__}({base(game, draw)})")
    if not game.never_settles:  # an extra or a constraint could settle it
        _add_extras(game, draw, base)
        _add_constraints(game, draw)
    _rewrite(game, draw)
    _set_start(game, draw)
    return game


def _players(draw, domain, base):
    names = "abc" if draw.chance(0.15) else "ab"
    integer = {"continuous": "", "mixed": draw.choice(names)}.get(domain, names)
    game = Game([Player(name, name in integer) for name in names])
    if domain != "binary":
        game.top = draw.one_of(5, 10, 10, 12, 20, 20, 30, 50, 60, 100, 100, 200, 1440, 5000)
        if base is bases.two_markets and domain == "continuous" and draw.chance(0.4):
            game.top = draw.one_of(2_000_000, 50_000_000)
        game.bounded = draw.chance(0.5 if base is bases.outbidding else 0.8)
    for player in game.players:
        player.decides("x", game.top, game.bounded)
    game.parts.append(f"{len(names)} {domain} players, 0..{game.top}" + " unbounded" * (not game.bounded))
    return game


def _add_extras(game, draw, base):
    kinds = [(bases.CHOICES, extras.FOR_CHOICES), (bases.POSITIONS, extras.FOR_POSITIONS)]
    menu = next((menu for family, menu in kinds if base in family), extras.FOR_QUANTITIES)
    chosen = [draw.weighted(menu) for _ in range(draw.weighted({0: 3, 1: 5, 2: 2}))]
    chosen += [extras.windfall] * draw.chance(0.03)
    for extra in dict.fromkeys(chosen):
        players = [player for player in game.players if len(player.variables) < MOST_VARIABLES]
        if players:
            players = players if draw.chance(0.7) else [draw.choice(players)]
            names = "".join(player.name for player in players)
            game.parts.append(f"{extra.__name__}[{names}]({extra(game, draw, players)})")


def _add_constraints(game, draw):
    before = len(game.constraints)
    for _ in range(draw.weighted({0: 60, 1: 34, 2: 6})):
        draw.weighted(CONSTRAINTS)(game, draw)
    game.parts += map(repr, game.constraints[before:])


def _rewrite(game, draw):
    """Write the same preferences in other units, with a constant, or as costs."""
    form = draw.weighted({"plain": 60, "one scale": 15, "scales": 10, "constant": 15})
    scale, signs = 10.0 ** draw.randint(-7, 7), draw.one_of([1], [1], [-1], [1, -1])
    for player in game.players:
        player.sign = draw.choice(signs)
        player.scale = {"one scale": scale, "scales": 10.0 ** draw.randint(-7, 7)}.get(form, 1)
        player.constant = 1e9 if form == "constant" else 0
    objectives = (f"{'max' if p.sign > 0 else 'min'} x{p.scale:g}" + " +1e9" * bool(p.constant) for p in game.players)
    game.parts.append(", ".join(objectives))


def _set_start(game, draw):
    if draw.chance(0.4):
        share = draw.one_of(0, 0.5, 1, None, None)
        for variable in game.variables:
            start = variable.reach * (draw.random() if share is None else share)
            variable.start = round(start) if variable.integer else min(tidy(start), variable.reach)
        game.parts.append(f"start {[variable.start for variable in game.variables]}")
