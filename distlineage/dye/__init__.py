"""Branching processes fitted to generation counts by quasi-likelihood (Yates et al. 2007)."""
