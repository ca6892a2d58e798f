"""The exceptions of the package."""


class ModelError(ValueError):
    """A model or file that cannot be solved as given. The message names the component and the remedy."""


class OutOfTime(Exception):
    """Unwinds the search when its clock has expired. It never reaches the caller."""


class Unsupported(Exception):
    """A proof technique cannot express a term, or the data make the term undefined. It never reaches the caller."""
