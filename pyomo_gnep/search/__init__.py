"""The driver and its sources of test points."""
