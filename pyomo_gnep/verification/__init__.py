"""An independent check of an answer. It imports nothing of the solver, and docs/verification.md is its guide."""
