"""Debias a vector of means μ, then map it to the parameters θ. Start at `estimation.solve`.

Equation and theorem numbers are those of Kato's paper. In shapes, n counts rows, C the components
of a question, G the groups, S the scopes (everyone, and then each group), K the means of all
designs together, and P the rows of the table. A leading ... is an optional axis of draws.
"""
