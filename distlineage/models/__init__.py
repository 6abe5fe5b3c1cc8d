"""What a model is, how it is compiled, the priors on its parameters, and the built-in models."""
