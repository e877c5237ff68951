"""How a recursion is run over time: the reference loop, the fused kernels and the choice among them."""
