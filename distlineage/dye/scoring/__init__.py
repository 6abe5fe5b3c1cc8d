"""Quasi-likelihood for generation counts (Yates et al. 2007), whatever the model of the cells.

The data are the living cells in each generation, in wells that are each counted once and so are
independent. The law of those counts is out of reach for all but tiny populations, but a model's
means and covariances are cheap. Quasi-likelihood needs no more than these. It is least squares,
weighted by the covariance that the model itself predicts (`fisher.py`), and its estimates are
consistent if the means are right, whatever the shape of the law.

A model joins by subclassing `Wells`, and by giving `fisher.compiled_for` its moments.
"""
