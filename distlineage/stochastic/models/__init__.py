"""What a stochastic model is, the built-in ones, and how they are compiled and simulated."""
