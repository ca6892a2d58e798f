"""What is built on a solve: mixtures, the best equilibrium, sensitivities."""
