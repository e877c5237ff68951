"""The tuned receivers that ship with the package."""

from pathlib import Path
from typing import Any

from torchbidir import checks
from torchbidir.io.receiver_file import load

PRESETS = ("fast-fading", "low-cost")


def preset(name: str) -> Any:
    """Return a new copy of a tuned receiver, which needs to know neither the fading rate nor the SNR.

    Both were trained at 16 chips across fading rates, SNRs, loads and near-far ratios. With the signature
    they need no pilots, and `.replace(fingers=…, branches=…)` makes either a rake. docs/presets.md has more.

    Args:
        name: "fast-fading", for the lowest BER at O(M²) a symbol, or "low-cost", an NLMS at O(M).

    Example:
        >>> import torchbidir as tb
        >>> packets = tb.Uplink(snr_db=30, fading_rate=0.05).sample(32, symbols=600, seed=0)
        >>> receiver = tb.preset("fast-fading")
        >>> out = receiver(packets.received, signature=packets.signature)
        >>> bool(tb.ber(out.soft, packets.data, start=200) < 0.007)
        True
    """
    path = Path(__file__).with_name("preset_files") / f"{checks.choice('name', name, PRESETS)}.json"
    # What was held fixed in a preset's training is the user's to tune.
    return load(path).requires_grad_()
