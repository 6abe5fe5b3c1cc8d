"""A file for each tracker format. See `readers/reader.py` for what one must hold."""
