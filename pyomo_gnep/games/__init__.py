"""A game in numerical form: its variables, costs and constraints, its special cases, and its rescaling."""
