"""What compiled kernels are made of: caching, vector arithmetic and random streams."""
