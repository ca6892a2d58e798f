"""Best responses: one file for each route, and one ordered table of them in table.py."""
