"""Learners of the regression γ and of the Riesz representer α, and their features."""
