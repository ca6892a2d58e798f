"""The structure of a Pyomo model: its players and markets, and the owner of each variable and constraint."""
