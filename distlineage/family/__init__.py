"""What `jobs` and a family know of each other. Start at `family.py`."""
