"""Best-response methods that use a problem's structure to solve it exactly and quickly."""
