"""BER against cost of plain and unfolded CG: python -m benchmarks.studies.unfolded"""

import torchbidir as tb
from benchmarks.studies.common import FIGURES, ber, header, held_out, ratio, row, tune
from torchbidir.io.plots import new_figure, plot_ber, save_figure
from torchbidir.tuning.settings import STANDARD_RATES

LINKS = {"equal powers": tb.Uplink(), "interferers 20 dB up": tb.Uplink(interference_db=20)}
PLAIN, UNFOLDED = (1, 2, 3, 5), (1, 2)


def products(iterations: int) -> int:
    """Passes over the M × M matrix for a symbol: its update, the first residual, and one an iteration."""
    return 2 + iterations


def main() -> None:
    figure, panels = new_figure(1, len(LINKS))
    designs = [(j, False) for j in PLAIN] + [(j, True) for j in UNFOLDED]
    header(
        "link", "iterations", "matrix passes", "plain BER", "over 5 plain", "unfolded over plain", "α", "β"
    )
    for axes, (label, link) in zip(panels, LINKS.items(), strict=True):
        settings = {"source": link, "max_steps": 30, "batch_size": 80, "validation_packets": 60}
        tuned = [
            tune(tb.BidirectionalCG(iterations=j, unfolded=unfolded), rates=STANDARD_RATES, **settings)
            for j, unfolded in designs
        ]
        scores = dict(zip(designs, held_out(tuned, 500, link, rates=STANDARD_RATES), strict=True))
        for j in PLAIN:
            plain, extra = scores[j, False], ["", "", ""]
            if j in UNFOLDED:
                learned = tuned[designs.index((j, True))].settings()
                factors = (learned[name] or [] for name in ("step_factors", "direction_factors"))
                extra = [ratio(scores[j, True], plain), *(", ".join(f"{x:.2f}" for x in f) for f in factors)]
            row([label, j, products(j), ber(plain), ratio(plain, scores[5, False]), *extra])
        for name, counts in ("plain", PLAIN), ("unfolded", UNFOLDED):
            tallies = [scores[j, name == "unfolded"].tally() for j in counts]
            plot_ber(axes, [products(j) for j in counts], tallies, name)
        axes.set(title=label, xlabel="passes over the matrix for a symbol", xticks=range(3, 8))
        axes.legend()
    save_figure(figure, FIGURES / "unfolded.png")


if __name__ == "__main__":
    main()
