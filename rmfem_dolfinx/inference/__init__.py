"""Priors, observations, forward maps, samplers and the posterior."""
