"""Branching processes fitted to generation counts by quasi-likelihood (Yates et al. 2007).

In each time step a cell divides, dies or rests, independently of all others, with probabilities
that may depend on her generation: the number of divisions behind her. The data are the living
cells in each generation, in wells that are each counted once and so are independent.

The law of those counts is out of reach for all but tiny populations (`exact.py`), but their means
and covariances are cheap (`moments.py`). Quasi-likelihood needs no more than these. It is least
squares, weighted by the covariance that the model itself predicts (`scoring.py`), and its
estimates are consistent if the means are right, whatever the shape of the law.
"""
