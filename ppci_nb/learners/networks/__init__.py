"""Small multilayer perceptrons, trained in JAX and evaluated in NumPy."""
