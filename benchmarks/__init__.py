"""The figures in docs/performance.md. `python -m benchmarks --help` says how to run them."""
