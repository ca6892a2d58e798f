"""A model as a function of its parameters, for sensitivities and for repeated solves."""
