"""A file for each tracker format. See `lineages/reader.py` for what one must hold."""
