"""The record of a run in MLflow.

A fit only appends to a journal in its own directory. A separate process copies the journal to
MLflow, so a slow or absent server never stalls a fit, and the copy can be completed later.
"""
