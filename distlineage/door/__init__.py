"""What `jobs` and a wing know of each other. Start at `wing.py`."""
