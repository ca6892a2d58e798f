"""Sources that solve the players' joint first-order conditions."""
