"""Trials on separate test hosts. Each is a script, which needs root, iproute2 and nftables."""
