"""The CPU's kernels: LLVM IR with a packet in each vector lane, or for one stream with vectors of chips.

layout      where everything lies in a thread's workspace, and what the backward pass keeps
schedule    which nodes share a loop, in what order, and which must be stored
ir          writing IR as text
routines    what is written by hand: exp, log, transposes and the Hermitian product
step        one step or its adjoint, from a schedule
sweep       the loops over packets and time, with checkpoints
compiler    from IR to machine code, through the cache
launch      running that on PyTorch's threads
"""
