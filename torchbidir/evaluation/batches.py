"""How many packets to draw at a time."""

import torch

CPU_BATCH = 128
_PACKETS_PER_MULTIPROCESSOR = 64  # the most warps that one holds, and a packet takes at least one
_MEMORY_PER_PACKET = 16  # in units of its own size: temporaries, and room for other users of the GPU


def default_batch(device: torch.device, packet_bytes: int) -> int:
    """Return 128 on a CPU, and on a GPU the power of 2 that fills it, as far as its memory allows.

    It follows from the model of GPU and not from its free memory, so the same command draws the same packets.
    """
    if device.type != "cuda":
        return CPU_BATCH
    gpu = torch.cuda.get_device_properties(device)
    fills = 1 << (_PACKETS_PER_MULTIPROCESSOR * gpu.multi_processor_count - 1).bit_length()
    fits = max(1, gpu.total_memory // (_MEMORY_PER_PACKET * packet_bytes))
    return min(fills, 1 << (fits.bit_length() - 1))
