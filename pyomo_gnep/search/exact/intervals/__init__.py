"""The exact search of a game in a few variables, by interval arithmetic on boxes of points."""
