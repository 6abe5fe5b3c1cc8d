"""Where work runs: on threads in this process, or on Ray actors."""
