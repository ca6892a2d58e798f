"""The exceptions of the package."""


class ModelError(ValueError):
    """A model or file that cannot be solved as given. The message names the component and the remedy.

    Examples
    --------
    >>> try:
    ...     pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[0])
    ... except pyomo_gnep.ModelError as error:
    ...     print(error)
    d has shape (1,). Give a vector of length 2.
    """


class OutOfTime(Exception):
    """Unwinds the search when its clock has expired. It never reaches the caller."""


class Unsupported(Exception):
    """A proof technique cannot express a term, or the data make the term undefined. It never reaches the caller."""
