"""From a step in PyTorch to a `Program`, and all that keeps a trace from freezing something silently.

recorder    writes down the operators that run
trace       runs a step and its gradient under the recorder
packets     finds an operator that mixes packets
modules     makes a module's tensors arguments of the step
guards      notices when the Python that a trace depends on has changed
"""
