"""Best responses and the verdict on a point. Nothing here depends on the search."""
