"""What a fit leaves: the result, its checkpoint and its report."""
