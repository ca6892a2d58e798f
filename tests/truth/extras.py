"""What modellers add to a base payoff. Each changes some players, and returns its numbers for the description.

Only `windfall` can make a payoff unbounded. The other bonuses are bounded, or are drawn only for bounded decisions.
"""

from .draw import tidy
from .formula import exp, log, positive_part, sqrt, tanh


def lead_bonus(game, draw, players):
    form, bonus = draw.one_of("tanh", "logistic"), draw.number(0.02, 1, game.worth)
    slope = draw.one_of(1, tidy(10 / game.top))
    for player in players:
        lead = slope * (player.x - game.rival(player).x)
        player.earns(bonus * tanh(lead) if form == "tanh" else bonus / (1 + exp(-lead)))
    return f"{bonus} {form}, slope {slope}"


def imitation(game, draw, players):
    """One player gains by looking like its rival, who gains by standing out."""
    follower, stake, width = players[0], draw.number(0.3, 3, game.worth), tidy(game.top / draw.one_of(3, 10))
    leader = game.rival(follower)
    gap = ((follower.x - leader.x) / width) ** 2
    form, likeness = draw.one_of(("bell", exp(-gap)), ("quotient", 1 / (1 + gap)))
    follower.earns(stake * likeness)
    leader.pays(stake * likeness)
    return f"{stake} {form}, width {width}"


def soft_capacity(game, draw, players):
    limit, form = draw.level(0.2, 1.2, game.top), draw.one_of("softplus", "power", "exponential")
    rate, slope = draw.number(0.5, 5, game.worth / game.top), draw.one_of(1, tidy(20 / game.top))
    shared = draw.chance(0.5)
    for player in players:
        load = game.supply if shared else player.x
        growth = exp(slope * (load - limit))
        player.pays(rate * {"softplus": log(1 + growth), "power": (load / limit) ** 8, "exponential": growth}[form])
    return f"{rate} {form} over {limit}{' in all' * shared}, slope {slope}"


def hinge_penalty(game, draw, players):
    limit, rate, power = draw.level(0.1, 1.3, game.top), draw.penalty(), draw.one_of(1, 1, 2)
    shared = draw.chance(0.3)
    for player in players:
        excess = (game.supply if shared else player.x) - limit
        player.pays(rate * positive_part(excess) ** power)
        player.kinks.append(excess)
    return f"{rate:g} over {limit}{' in all' * shared}, power {power}"


def slack_penalty(game, draw, players):
    limit, rate, bounded = draw.level(0.1, 1.3, game.top), draw.penalty(), draw.chance(0.4)
    for player in players:
        slack = player.decides("slack", game.top, bounded)
        game.require("soft", player.x - slack, "<=", limit, player)
        player.pays(rate * slack)
    return f"{rate:g} over {limit}"


def quadratic_coupling(game, draw, players):
    """Sales are tied to output by a penalty instead of an equality."""
    rate, cost = draw.penalty(), draw.number(0.05, 0.5, game.worth / game.top)
    for player in players:
        made = player.decides("made", game.top, game.bounded)
        player.pays(cost * made, rate * (player.x - made) ** 2)
        player.kinks.append(player.x - made)
    return f"{rate:g}, cost {cost}"


def fixed_cost(game, draw, players):
    big, cost = draw.big_m(game), draw.number(0.05, 1.2, game.worth)
    for player in players:
        is_open = player.decides("open", 1, integer=True)
        game.require("entry", player.x, "<=", big * is_open, player)
        player.pays(cost * is_open)
    return f"{cost}, M {big:g}"


def subsidy(game, draw, players):
    big, grant, limit = draw.big_m(game), draw.number(0.05, 0.8, game.worth), draw.level(0.1, 0.4, game.top)
    for player in players:
        is_small = player.decides("small", 1, integer=True)
        game.require("rule", player.x, "<=", limit + big * (1 - is_small), player)
        player.earns(grant * is_small)
    return f"{grant} up to {limit}, M {big:g}"


def advertising(game, draw, players):
    """A second decision, whose return has an infinite slope at zero."""
    top, power, effect = draw.one_of(4, 10), draw.one_of(0.5, 0.5, 0.3, 0.8), draw.number(0.1, 0.6, game.worth)
    for player in players:
        spent = player.decides("advert", top)
        player.earns(effect * (spent / top) ** power * player.x / (1 + game.supply))
        player.pays(tidy(effect / top / 2) * spent)
    return f"{effect}, power {power}, up to {top}"


def edge_root(game, draw, players):
    """Leisure is the root of what is left, and the bound lies on the edge of its domain."""
    value = draw.number(0.05, 0.6, game.worth / game.top**0.5)
    for player in players:
        player.earns(value * sqrt(game.top - player.x))
    return str(value)


def economies_of_scale(game, draw, players):
    form, size = draw.one_of("root cost", "convex bonus"), draw.number(0.3, 3, game.worth)
    for player in players:
        share = player.x / game.top
        player.earns(size * share**2 if form == "convex bonus" and game.bounded else -size * sqrt(share))
    return f"{size} {form if game.bounded else 'root cost'}"


def windfall(game, draw, players):
    """A trade with no limit, which pays always, or only while the rival is large."""
    player, form = players[0], draw.one_of("linear", "log", "root", "conditional", "conditional")
    rival, trade = game.rival(player).x, player.decides("trade", 5, bounded=False)
    if form == "conditional":
        player.growth = rival - (round(draw.uniform(0, 0.7) * game.top) + 0.25)
        player.earns(player.growth * trade)
    else:
        player.growth, game.never_settles = 1 + rival, True
        player.earns(player.growth * {"linear": trade, "log": log(1 + trade), "root": sqrt(trade)}[form])
    return f"{form}, at the rate {player.growth}"


# With their weights in the draw.
FOR_CHOICES = {lead_bonus: 2, imitation: 1, hinge_penalty: 2, soft_capacity: 1}
FOR_POSITIONS = FOR_CHOICES | {imitation: 2, soft_capacity: 3, slack_penalty: 2, quadratic_coupling: 1.5, edge_root: 1}
FOR_QUANTITIES = FOR_POSITIONS | {fixed_cost: 4, subsidy: 2, advertising: 1.5, economies_of_scale: 2}
