"""Past the Laplace plug-in: Monte Carlo maximum likelihood, MCMC and nested Laplace."""
