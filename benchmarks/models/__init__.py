"""The model problems that only the benchmarks use."""
