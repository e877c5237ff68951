"""Doctests are collected by importing every module, which the Triton engine cannot survive without Triton."""

from importlib.util import find_spec

collect_ignore = [] if find_spec("triton") else ["torchbidir/engines/triton"]
