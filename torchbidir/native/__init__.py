"""What compiled loops on the CPU need, for the links and the engine alike: a cache, threads and memory."""
