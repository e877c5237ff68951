"""Speed and memory beside JAX and padasip: `python -m benchmarks.speed`. Targets are ratios within a run."""
