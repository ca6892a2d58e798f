"""The search for equilibria: a driver, and the sources that generate test points for it to certify."""
