"""Long doubles, with or without a running bound on the error that ordinary floating point might make."""

from types import SimpleNamespace

import numpy as np

ROUNDING = 1e-12  # the error allowed to each input and result, as a share of it
LARGEST_EXPONENT = 5000  # two such exponentials can still be multiplied in a long double


def _exp(x):
    return np.exp(np.minimum(np.maximum(x, -LARGEST_EXPONENT), LARGEST_EXPONENT))


PLAIN = SimpleNamespace(exp=_exp, log=np.log, sqrt=np.sqrt, tanh=np.tanh)


class Rounded:
    """Values and their errors. The class is also the namespace of its own functions."""

    def __init__(self, value, inherited=0):
        self.value = np.asarray(value, np.longdouble)
        self.error = np.maximum(inherited, ROUNDING * abs(self.value))

    def __add__(self, other):
        other = _lifted(other)
        return Rounded(self.value + other.value, self.error + other.error)

    def __sub__(self, other):
        other = _lifted(other)
        return Rounded(self.value - other.value, self.error + other.error)

    def __mul__(self, other):
        if not isinstance(other, Rounded):
            return Rounded(self.value * other, self.error * abs(other))
        error = self.error * abs(other.value) + other.error * (abs(self.value) + self.error)
        return Rounded(self.value * other.value, error)

    def __truediv__(self, other):
        other = _lifted(other)
        value = self.value / other.value
        return Rounded(value, (self.error + abs(value) * other.error) / abs(other.value))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other):
        return Rounded(other) - self

    def __rtruediv__(self, other):
        return Rounded(other) / self

    def __pow__(self, power):
        base = self.value
        if power != int(power):  # a base that is zero in doubles may be just below it here
            base = np.where((base < 0) & (base >= -self.error), 0, base)
        value = base**power
        return Rounded(value, abs((abs(base) + self.error) ** power - abs(value)))

    def __abs__(self):
        return Rounded(abs(self.value), self.error)

    def sqrt(self):
        return self**0.5

    def exp(self):
        value, is_cut_off = _exp(self.value), abs(self.value) > LARGEST_EXPONENT
        return Rounded(value, value * np.where(is_cut_off, abs(self.value), self.error))

    def log(self):
        return Rounded(np.log(self.value), self.error / abs(self.value))

    def tanh(self):
        value = np.tanh(self.value)
        return Rounded(value, self.error * (1 - value**2))


def _lifted(number):
    return number if isinstance(number, Rounded) else Rounded(number)
