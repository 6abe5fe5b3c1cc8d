"""The stages of a fit. Each takes what is known so far, works in short steps, and adds to it."""
