"""What `jobs` and a model family know of each other. Start at `protocol.py`."""
