"""The exceptions of the package."""


class ModelError(ValueError):
    """Raised for a model or a file that cannot be solved as given. The message names the component and the remedy.

    Examples
    --------
    >>> try:
    ...     pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[0])
    ... except pyomo_gnep.ModelError as error:
    ...     print(error)
    d has shape (1,). Give a vector of length 2.
    """


class OutOfTime(Exception):
    """Raised to unwind the search when its time limit has passed. It is caught before it reaches the user."""


class Unsupported(Exception):
    """Raised when a method cannot handle an expression, or when the data make the expression undefined.

    It is caught inside the package, which then does without that method, so it never reaches the user.
    """
