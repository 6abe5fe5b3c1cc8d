"""Hidden states, given all the data."""
