"""Outcomes in the user's terms: results, messages, tables, plots and the log."""
