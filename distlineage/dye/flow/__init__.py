"""From flow cytometry events to cells per generation."""
