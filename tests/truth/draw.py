"""Random numbers of the kind that people type."""

import random


def tidy(number, digits=2):
    number = float(f"{number:.{digits}g}")
    return int(number) if number.is_integer() and abs(number) < 1e6 else number


class Draw(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def one_of(self, *options):
        return self.choice(options)

    def weighted(self, weights):
        return self.choices(list(weights), list(weights.values()))[0]

    def number(self, low, high, unit=1):
        return tidy(self.uniform(low, high) * unit)

    def each(self, game, low, high, unit=1):
        """A number for each player. A fifth of the time they are the same, which brings ties."""
        if self.chance(0.2):
            return [self.number(low, high, unit)] * len(game.players)
        return [self.number(low, high, unit) for _ in game.players]

    def level(self, low, high, unit):
        """A limit on decisions: a whole number or a half, so that a constraint over integers has no rounding tie."""
        return max(1, round(self.uniform(low, high) * unit)) + self.one_of(0, 0, 0, 0.5)

    def penalty(self):
        return 10.0 ** self.randint(2, 12)

    def big_m(self, game):
        return max(10.0 ** self.randint(2, 9), 10.0 * game.top)
