"""Benchmarks. docs/performance.md and docs/layer_performance.md give the methods and figures."""
