"""Values on the user's model: evaluating it at a point, reading a point from it, and loading a result."""
