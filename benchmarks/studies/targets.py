"""The presets beside the known-channel MMSE receiver: python -m benchmarks.studies.targets"""

import torchbidir as tb
from benchmarks.studies.common import PRESET_PACKET, ber, header, held_out, ratio, row

# Slow fading makes few, long bursts of errors, so it takes more packets.
POINTS = [
    (rate, snr_db, 6000 if rate == 0.001 else 1500)
    for snr_db in (15, 20, 25)
    for rate in (0.001, 0.005, 0.01, 0.02)
] + [(rate, 30, 500) for rate in (0.05, 0.075, 0.1)]


def main() -> None:
    receivers = [tb.KnownChannelMMSE(), tb.preset("fast-fading"), tb.preset("low-cost")]
    header("rate", "SNR", "packets", "BER of the MMSE receiver", "fast-fading", "low-cost", "diverged")
    for rate, snr_db, packets in POINTS:
        bound, *presets = held_out(receivers, packets, rates=rate, snr_db=snr_db, **PRESET_PACKET)
        diverged = ", ".join(str(scores.tally().diverged) for scores in presets)
        row([rate, snr_db, packets, ber(bound), *(ratio(scores, bound) for scores in presets), diverged])


if __name__ == "__main__":
    main()
