"""From a stream of samples to chips: resampling, and the search for timing and carrier. Plain NumPy."""
