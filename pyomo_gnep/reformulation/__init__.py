"""The Nikaido-Isoda gap, its D.C. split, and the Pyomo transformation that generates them."""
