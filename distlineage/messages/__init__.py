"""Passes of messages over a tree, for every model and method that needs one."""
