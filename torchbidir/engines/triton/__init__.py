"""The GPU target: a lowered program as two Triton kernels, forward and backward.

A few threads, its lanes, share a packet. Every Triton tensor has one number for each thread, so Triton has no
layouts to choose or convert. Each module builds on those above it:

    tiles       which lane holds which element of a node, and in which register
    threads     a step as the scalar operations of one thread, and the exchanges between lanes
    source      the table from those operations to Triton's
    schedule    their order, the barriers, and the scratch space
    sweep       the loops over time, with checkpoints and a tape
    compiler    compiles, counts instructions, and chooses the lanes
    launch      the `targets.Target`
"""
