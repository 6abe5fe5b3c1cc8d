"""What the likelihoods of a reaction network compute with."""
