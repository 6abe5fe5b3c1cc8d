"""The `distlineage` command, a thin layer over the Python API."""
