"""`dye-dilution`: a branching process over generations (Yates et al. 2007).

In each time step a cell divides, dies or rests, independently of all others, with probabilities
that may depend on her generation: the number of divisions behind her. The law of the counts can be
had for tiny populations (`exact.py`), and their means and covariances for any (`moments.py`).
"""
