"""Methods that solve all players' first-order (KKT) conditions together, to give the search its test points."""
