"""Compiling loops with Numba and running them on threads, for the links and the CPU engine alike."""
