"""Best-response methods that prove global optimality by a search which may take long, or by an external solver."""
