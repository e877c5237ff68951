"""Metrics, losses, Monte Carlo sweeps and the analytical SINR."""
