"""Base payoffs. Each sets `game.worth`, and returns its numbers for the description.

Each is bounded above against any rivals, even with no upper bounds: the judge of `unbounded_player` relies on it.
"""

from .draw import tidy
from .formula import Price, exp, log, positive_part, sqrt, tanh, total


def _sell(game, draw, price, level):
    """Each sells its main decision at a common price, whose size is `level`."""
    costs, power = draw.each(game, 0.05, 0.4, level), draw.one_of(None, None, None, 1.5, 2, 3)
    for player, cost in zip(game.players, costs):
        player.earns(player.x * (price - cost))
        if power:
            player.pays(tidy(0.2 * level / game.top ** (power - 1)) * player.x**power)
    game.worth = level * game.top / 8
    return f"costs {costs}" + (f" and a power {power}" if power else "")


def cournot(game, draw):
    choke = draw.number(1, 2.5, game.top)
    return f"choke {choke}, {_sell(game, draw, choke - game.supply, choke)}"


def floored_price(game, draw):
    choke = draw.number(0.6, 2, game.top)
    return f"choke {choke}, {_sell(game, draw, positive_part(choke - game.supply), choke)}"


def isoelastic(game, draw):
    power, shift, size = draw.one_of(0.5, 0.8, 1), draw.one_of(0, 0, 1), draw.number(10, 200)
    price = size * (game.supply + shift) ** -power
    return f"{size} (Q + {shift})^-{power}, {_sell(game, draw, price, 2 * size / game.top**power)}"


def defined_price(game, draw):
    form = draw.one_of("linear", "floored linear", "product", "root", "power", "square", "log")
    supply, choke, size = game.supply, draw.level(0.8, 2, game.top), draw.number(2, 20, game.top)
    if form in ("linear", "floored linear"):
        price, level = Price(choke - supply, None if form == "linear" else 0), choke
        price.equality = price + supply, choke
    elif form == "product":
        shifted = supply + draw.one_of(0, 1)
        price, level = Price(size / shifted, draw.one_of(0, None)), 2 * size / game.top
        price.equality = price * shifted, size
    elif form == "root":
        price, level = Price((choke - supply) ** 2, 0), choke**2 / 3
        price.equality = supply, choke - price**0.5
    elif form == "power":
        price, level = Price((size / supply) ** (1 / 1.5), 0), 2 * (size / game.top) ** (1 / 1.5)
        price.equality = supply, size * price**-1.5
    elif form == "square":
        price, level = Price(sqrt(choke - supply), 0), choke**0.5
        price.equality = price**2, choke - supply
    else:
        price, level = Price(exp((choke - supply) / game.top * 2), 0), 8
        price.equality = supply, choke - game.top / 2 * log(price)
    if form in ("floored linear", "root", "square"):
        game.require("price_domain", supply, "<=", choke, implied=True)
    game.price = price
    return "{} {} == {}, {}".format(form, *price.equality, _sell(game, draw, price, level))


def _steepness(game, draw):
    """Modellers write exp(x - y) whatever the range, or fit the slope to it."""
    return draw.one_of(1, tidy(4 / game.top), tidy(10 / game.top), tidy(30 / game.top))


def logit_prices(game, draw):
    slope, market = _steepness(game, draw), draw.one_of(1, 100, 5000)
    values, costs = draw.each(game, 0.4, 0.7, game.top), draw.each(game, 0.1, 0.35, game.top)
    appeals = [exp(slope * (value - player.x)) for player, value in zip(game.players, values)]
    for player, cost, appeal in zip(game.players, costs, appeals):
        player.earns(market * (player.x - cost) * appeal / (1 + total(appeals)))
    game.worth = market * game.top / 10
    return f"slope {slope}, market {market}, values {values}, costs {costs}"


def linear_prices(game, draw):
    cross, chokes = draw.number(0.2, 0.9), draw.each(game, 0.4, 0.9, game.top)
    costs, floored = draw.each(game, 0.05, 0.3, game.top), draw.chance(0.3)
    for player, choke, cost in zip(game.players, chokes, costs):
        demand = choke - player.x + cross * game.rival(player).x
        player.earns((player.x - cost) * (positive_part(demand) if floored else demand))
    game.worth = game.top**2 / 8
    return f"cross {cross}, chokes {chokes}, costs {costs}" + ", floored" * floored


def _compete(game, draw, share):
    """Each pays for effort, which wins it a share of a prize."""
    prizes, squared = draw.each(game, 1, 4, game.top), draw.chance(0.4)
    for player, prize in zip(game.players, prizes):
        player.earns(prize * share(player.x, game.rival(player).x))
        player.pays(player.x**2 / game.top if squared else player.x)
    game.worth = game.top
    return f"prizes {prizes}, {'quadratic' if squared else 'linear'} cost"


def logistic_share(game, draw):
    slope = _steepness(game, draw)
    return f"slope {slope}, {_compete(game, draw, lambda x, y: 1 / (1 + exp(slope * (y - x))))}"


def tanh_share(game, draw):
    slope = _steepness(game, draw) / 2
    return f"slope {slope}, {_compete(game, draw, lambda x, y: (1 + tanh(slope * (x - y))) / 2)}"


def contest(game, draw):
    power, luck = draw.one_of(0.5, 1, 1, 1, 2, 3), draw.one_of(0, 0, 1)
    efforts = luck + total(player.x**power for player in game.players)
    return f"power {power}, luck {luck}, {_compete(game, draw, lambda x, _: x**power / efforts)}"


def congestion(game, draw):
    capacity, power, values = draw.number(0.3, 0.8, game.top), draw.one_of(2, 4, 4), draw.each(game, 2, 15)
    for player, value in zip(game.players, values):
        player.earns(value * player.x)
        player.pays(player.x * (1 + 0.15 * (game.supply / capacity) ** power))
    game.worth = 3 * game.top
    return f"capacity {capacity}, power {power}, values {values}"


def commons(game, draw):
    """The payoffs are undefined beyond the stock, whether or not a constraint says so."""
    stock, power, stated = draw.level(0.8, 2, game.top), draw.one_of(0.5, 0.5, 0.3, 1.5), draw.chance(0.6)
    if stated:
        game.require("stock", game.supply, "<=", stock)
    sales = _sell(game, draw, (stock - game.supply) ** power, stock**power)
    return f"stock {stock}{' as a constraint' * stated}, power {power}, {sales}"


def public_good(game, draw):
    form, values = draw.one_of("log", "log1p", "root"), draw.each(game, 0.3, 1.2)
    good = {"log": log(game.supply), "log1p": log(1 + game.supply), "root": sqrt(game.supply)}[form]
    for player, value in zip(game.players, values):
        player.earns(tidy(value * (2 * game.top**0.5 if form == "root" else game.top)) * good)
        player.pays(player.x)
    game.worth = game.top
    return f"{form}, values {values}"


def deadline(game, draw):
    dues, pull, slope = draw.each(game, 0.3, 0.7, game.top), draw.one_of(0.01, 0.1, 1), _steepness(game, draw)
    for player, due in zip(game.players, dues):
        player.pays(due - player.x, exp(slope * (player.x - due)), pull * (player.x - game.rival(player).x) ** 2)
    game.worth = game.top / 4
    return f"due {dues}, pull {pull}, slope {slope}"


def pursuit(game, draw):
    """The last player flees, or aims at a mirror image; the others chase."""
    flees, home = game.bounded and draw.chance(0.7), draw.level(0.2, 0.8, game.top)
    pull, form = draw.one_of(0, 0.25, 0.5, 2), draw.one_of("square", "square", "abs")
    distance = abs if form == "abs" else lambda gap: gap**2
    *chasers, last = game.players
    for player in chasers:
        player.pays(distance(player.x - game.rival(player).x))
    if flees:
        last.earns(distance(last.x - chasers[0].x))
    else:
        last.pays(distance(last.x + chasers[0].x - 2 * home))
    if pull:
        last.pays(pull * distance(last.x - home))
    game.worth = distance(game.top / 3)
    return f"{form}, {'flees' if flees else 'mirrors'}, home {home}, pull {pull}"


def outbidding(game, draw):
    lead, power = draw.one_of(1, 1, 2, 5), draw.one_of(2, 2, 4)
    for player in game.players:
        player.pays((player.x - game.rival(player).x - lead) ** power)
    game.never_settles, game.worth = not game.bounded, lead**power
    return f"lead {lead}, power {power}"


def quadratic(game, draw):
    """Complements and substitutes, with increasing returns at times."""
    numbers = []
    for player in game.players:
        own = draw.one_of(-2, -1, -1, 0, 0.5, 1) if game.bounded else draw.one_of(-2, -1)
        cross = draw.one_of(-3, -2, -1, 1, 2, 3)
        slope = tidy(-(own + cross / 2) * game.top + draw.uniform(-0.3, 0.3) * game.top)
        player.earns(player.x * (slope + own * player.x + cross * game.rival(player).x))
        numbers.append((slope, own, cross))
    game.worth = game.top**2 / 4
    return f"slope, own, cross {numbers}"


def two_markets(game, draw):
    """Each splits a budget between two markets."""
    form, relation = draw.one_of("cournot", "share", "root"), draw.one_of("<=", "<=", "==")
    budgets, sizes = [round(b) for b in draw.each(game, 0.5, 1, game.top)], [draw.number(1, 3, game.top) for _ in "12"]
    for player, budget in zip(game.players, budgets):
        game.require("budget", player.x + player.decides("away", game.top, game.bounded), relation, budget, player)
    for market, size in enumerate(sizes):
        spent = total(player.variables[market] for player in game.players)
        for player in game.players:
            x = player.variables[market]
            sales = {"cournot": x * (size - spent), "share": size * x / (1 + spent), "root": size * x / sqrt(1 + spent)}
            player.earns(sales[form])
    game.worth = game.top ** {"cournot": 2, "share": 1, "root": 1.5}[form] / 2
    return f"{form}, sizes {sizes}, budgets {relation} {budgets}"


def _choices(game, draw):
    """Yes-or-no decisions, as a list with one entry a player for each item."""
    for item in range(1, draw.one_of(1, 2, 2, 3)):
        for player in game.players:
            player.decides(f"x{item}", 1)
    return list(zip(*(player.variables for player in game.players)))


def market_entry(game, draw):
    form, numbers = draw.one_of("linear", "split", "logit", "collision"), []
    for entrants in _choices(game, draw):
        size, costs, count = draw.randint(5, 20), draw.each(game, 1, 8), total(entrants)
        loss = draw.penalty() if form == "collision" else draw.randint(2, 15)
        for player, x, cost in zip(game.players, entrants, costs):
            if form == "split":
                player.earns(size * x / (0.5 + count))
            elif form == "logit":
                player.earns(size * exp(loss * x) / (1 + total(exp(loss * y) for y in entrants)))
            else:
                player.earns(size * x, *(-loss * x * y for y in entrants if y is not x))
            player.pays(cost * x)
        numbers.append((size, loss, costs))
    return f"{form}, size, loss, costs {numbers}"


def projects(game, draw):
    """Projects help or hurt those of a rival, and may have to fit a knapsack."""
    items, numbers = len(_choices(game, draw)), []
    for player in game.players:
        for x in player.variables:
            value, effects = draw.randint(-4, 8), [draw.randint(-12, 12) or 1 for _ in range(items)]
            player.earns(x * (value + total(effect * y for effect, y in zip(effects, game.rival(player).variables))))
            numbers.append((value, *effects))
        if items > 1 and draw.chance(0.5):
            weights = [draw.randint(1, 9) for _ in range(items)]
            load = total(weight * x for weight, x in zip(weights, player.variables))
            game.require("knapsack", load, "<=", round(0.6 * sum(weights)), player)
            numbers.append(game.constraints[-1])
    return str(numbers)


def inspection(game, draw):
    """The last player wants to differ from its rival, and the others to match."""
    stakes, costs = draw.each(game, 2, 10), draw.each(game, 0, 4)
    for choices in _choices(game, draw):
        for player, x, y, stake, cost in zip(game.players, choices, choices[1:] + choices[:1], stakes, costs):
            player.earns((stake if player is game.players[-1] else -stake) * (x - y) ** 2)
            player.pays(cost * x)
    return f"stakes {stakes}, costs {costs}"


# With their weights in the draw.
QUANTITIES = {
    cournot: 4,
    floored_price: 2,
    isoelastic: 2,
    defined_price: 5,
    logistic_share: 2,
    tanh_share: 2,
    contest: 3,
    congestion: 3,
    commons: 2,
    public_good: 1,
    two_markets: 3,
}
POSITIONS = {logit_prices: 3, linear_prices: 1, deadline: 2, pursuit: 3, outbidding: 1.5, quadratic: 3}
CHOICES = {market_entry: 3, projects: 3, inspection: 1}
