"""Bayesian models of the regression, and the one-step posterior of the estimates."""
