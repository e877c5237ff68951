"""Large pages for large results, which NumPy asks Linux for and PyTorch does not."""

import ctypes
import mmap

from torch import Tensor

_WORTH_IT = 16 << 20
_ADVICE = getattr(mmap, "MADV_HUGEPAGE", None)


def prefer_large_pages(tensor: Tensor) -> None:
    """For a tensor that is yet to be written. Faulting in small pages can take longer than a kernel."""
    if _ADVICE is not None and tensor.nbytes >= _WORTH_IT:
        start = tensor.data_ptr() - tensor.data_ptr() % mmap.PAGESIZE
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(tensor.nbytes), _ADVICE)
