"""Running any `step(state, inputs)` over time: in a loop, or as a kernel generated from it."""
