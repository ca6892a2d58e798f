"""The Pyomo plugin and the command line."""
