"""The CPU engine: the recursion and its adjoint in Numba, with one packet in each vector lane.

`lanes`, `records`, `transpose` and `algebra` hold the tuning. The rest reads as arithmetic on one packet.
"""
