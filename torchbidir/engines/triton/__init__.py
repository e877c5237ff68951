"""The GPU engine: one Triton program for each packet, and one launch for the whole sequence.

Each file follows its namesake in `receivers`. Beside each function stands its adjoint, in which the gradient
of a complex z is ∂L/∂Re z + j·∂L/∂Im z, as in PyTorch.
"""
