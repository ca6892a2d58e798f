"""The paper's D.C. local search, and its perturbations."""
