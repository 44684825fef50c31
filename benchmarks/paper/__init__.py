"""The experiments of Carlberg, Forstall and Tuminaro, run again: python -m benchmarks.paper."""
