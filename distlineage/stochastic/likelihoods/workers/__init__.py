"""Spreading the evaluations of any likelihood over workers, with the same bits on any number."""
