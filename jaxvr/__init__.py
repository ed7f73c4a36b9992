"""Monte Carlo variance reduction on JAX."""
