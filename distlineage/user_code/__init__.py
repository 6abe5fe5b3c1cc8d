"""Models that users write in Python: loading them, and finding their mistakes."""
