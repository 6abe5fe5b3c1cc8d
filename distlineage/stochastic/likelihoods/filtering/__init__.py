"""The particle filter for trees, which every particle likelihood runs."""
