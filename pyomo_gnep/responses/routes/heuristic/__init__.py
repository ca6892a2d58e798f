"""Best-response heuristics, which find good strategies and prove no bound on how much better others may be."""
