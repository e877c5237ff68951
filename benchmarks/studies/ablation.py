"""What each part of the "fast-fading" preset gains, and the figure: python -m benchmarks.studies.ablation"""

import torchbidir as tb
from benchmarks.studies.common import FIGURES, PRESET_PACKET, header, held_out, ratio, row
from benchmarks.studies.shipped import fair_bound
from torchbidir.io.plots import finish, new_figure, plot_ber, save_figure

POINTS = [(0.02, 15, 430), (0.05, 30, 430), (0.1, 30, 430)]
PLOTTED_RATES = [0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1]


def main() -> None:
    preset, paper = tb.preset("fast-fading"), tb.BidirectionalCG(0.99, 5, weighting=tb.Mixing(0.95))
    receivers = {
        "the paper's CG with mixing": paper,
        "the preset in the paper's form, plain detector": preset.replace(constraint="power", detector=None),
        "anchored": preset.replace(detector=None),
        "and predictive": preset.replace(detector=preset.detector.replace(joint=False)),
        "and joint: the preset": preset,
        "the fair bound": fair_bound(),
    }
    tried = [tb.KnownChannelMMSE(), *receivers.values()]
    columns = [
        held_out(tried, packets, rates=rate, snr_db=snr_db, **PRESET_PACKET)
        for rate, snr_db, packets in POINTS
    ]
    header("receiver", *(f"{rate}, {snr_db} dB" for rate, snr_db, _ in POINTS))
    for index, name in enumerate(receivers, 1):
        row([name, *(ratio(scores[index], scores[0]) for scores in columns)])
    draw(paper, preset)


def draw(paper: tb.Receiver, preset: tb.Receiver) -> None:
    curves = {
        "the paper's CG": (paper, "-"),
        "low-cost": (tb.preset("low-cost"), "-"),
        "fast-fading": (preset, "-"),
        "known channel": (tb.KnownChannelMMSE(), "--"),
        "known channel, predictive": (fair_bound(), "--"),
    }
    found = held_out([r for r, _ in curves.values()], 400, rates=PLOTTED_RATES, snr_db=30, **PRESET_PACKET)
    figure, (axes,) = new_figure()
    for (name, (_, style)), scores in zip(curves.items(), found, strict=True):
        plot_ber(
            axes, PLOTTED_RATES, [scores.tally(n) for n in range(len(PLOTTED_RATES))], name, linestyle=style
        )
    axes.set(xlabel="fading rate", xscale="log")
    ticks = [0.005, 0.01, 0.02, 0.05, 0.1]
    axes.set_xticks(ticks, list(map(str, ticks)))
    finish(figure, "8 users, 16 chips, SNR 30 dB")
    save_figure(figure, FIGURES / "presets.png")


if __name__ == "__main__":
    main()
