"""BER against cost of plain and unfolded CG: python -m benchmarks.studies.unfolded"""

import torchbidir as tb
from benchmarks.studies.common import ber, header, held_out, ratio, row, tune
from torchbidir.tuning.settings import STANDARD_RATES

LINKS = {
    f"interferers {db} dB up" if db else "equal powers": tb.Uplink(interference_db=db) for db in (0, 20, 30)
}
PLAIN, UNFOLDED = (1, 2, 3, 5), (1, 2)


def products(iterations: int) -> int:
    """Passes over the M × M matrix for a symbol: its update, the first residual, and one an iteration."""
    return 2 + iterations


def main() -> None:
    designs = [(j, False) for j in PLAIN] + [(j, True) for j in UNFOLDED]
    header(
        "link", "iterations", "matrix passes", "plain BER", "over 5 plain", "unfolded over plain", "α", "β"
    )
    for label, link in LINKS.items():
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


if __name__ == "__main__":
    main()
