"""From a tracker's file, or a table in memory, to lineages."""
