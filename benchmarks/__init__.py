"""Every figure in docs/benchmarks.md. Run `scripts/benchmark`."""
