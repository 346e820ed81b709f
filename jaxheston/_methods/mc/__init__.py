"""Monte Carlo: paths, and the value of a contract along them."""
