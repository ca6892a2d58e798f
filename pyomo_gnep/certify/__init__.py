"""The verdict on a point: feasibility, the tolerance, and the challenge to a proof. Nothing here knows the search."""
