"""Routes that prove a bound by a search which may take long, or by a global solver."""
