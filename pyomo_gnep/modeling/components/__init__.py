"""What a Pyomo model contains: its players and markets, and who owns each variable and constraint."""
