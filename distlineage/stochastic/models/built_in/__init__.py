"""The built-in stochastic models, written with the protocol that users get."""
