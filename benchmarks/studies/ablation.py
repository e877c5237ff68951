"""What each part of the "fast-fading" preset gains: python -m benchmarks.studies.ablation"""

import torchbidir as tb
from benchmarks.studies.common import FIGURES, PRESET_PACKET, TRAIN, header, held_out, ratio, row, tune
from torchbidir.io.plots import new_figure, plot_ber, save_figure
from torchbidir.io.settings import read_settings

POINTS = [(0.001, 25, 3000), (0.02, 15, 600), (0.05, 30, 400), (0.1, 30, 400)]
PLOTTED_RATES = [0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1]


def tuned(**options: object) -> tb.Receiver:
    """The preset's filter with constant hyperparameters, tuned on the preset's objective."""
    trained = read_settings(TRAIN / "fast-fading.yaml")
    objective = {name: trained[name] for name in ("symbols", "start", "rates", "snr_db", "weights")}
    receiver = tb.BidirectionalRLS(0.997, 3, instants=4, weighting=tb.Mixing(0.999), **options)
    return tune(receiver, max_steps=40, batch_size=240, validation_packets=60, anneal_steps=0, **objective)


def main() -> None:
    preset, bound = tb.preset("fast-fading"), tb.KnownChannelMMSE()
    detector = tb.Predictive(8, adaptive=True, shrinkage=0.003, interval=50, memory=300)
    receivers = {
        "the paper's constants": tb.BidirectionalCG(0.99, 5, weighting=tb.Mixing(0.95)),
        "tuned constants": tuned(),
        "and symmetric": tuned(symmetric=True),
        "and predictive": tuned(symmetric=True, detector=detector),
        "and schedule and controller: the preset": preset,
        "known channel, the preset's detector": tb.KnownChannelMMSE(detector=preset.detector),
    }
    columns = [
        held_out([bound, *receivers.values()], packets, rates=rate, snr_db=snr_db, **PRESET_PACKET)
        for rate, snr_db, packets in POINTS
    ]
    header("receiver", *(f"{rate}, {snr_db} dB" for rate, snr_db, _ in POINTS))
    for index, name in enumerate(receivers, 1):
        row([name, *(ratio(scores[index], scores[0]) for scores in columns)])
    draw(receivers["the paper's constants"], preset)


def draw(paper: tb.Receiver, preset: tb.Receiver) -> None:
    curves = {
        "CG, the paper's constants": (paper, "-"),
        "low-cost": (tb.preset("low-cost"), "-"),
        "fast-fading": (preset, "-"),
        "known channel": (tb.KnownChannelMMSE(), "--"),
        "known channel, predictive": (tb.KnownChannelMMSE(detector=preset.detector), "--"),
    }
    found = held_out([r for r, _ in curves.values()], 400, rates=PLOTTED_RATES, snr_db=30, **PRESET_PACKET)
    figure, (axes,) = new_figure()
    for (name, (_, style)), scores in zip(curves.items(), found, strict=True):
        plot_ber(
            axes, PLOTTED_RATES, [scores.tally(n) for n in range(len(PLOTTED_RATES))], name, linestyle=style
        )
    axes.set(xlabel="fading rate", xscale="log", title="8 users, 16 chips, 30 dB")
    axes.legend()
    save_figure(figure, FIGURES / "presets.png")


if __name__ == "__main__":
    main()
