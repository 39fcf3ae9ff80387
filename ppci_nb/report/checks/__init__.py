"""The checks of a fit: each measures one thing, gives a verdict and draws it."""
