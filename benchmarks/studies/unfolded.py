"""BER against cost of plain and unfolded CG: python -m benchmarks.studies.unfolded"""

import torchbidir as tb
from benchmarks.studies.common import ber, header, held_out, ratio, row, tune
from torchbidir.tuning.settings import STANDARD_RATES

LINKS = {f"{db} dB up" if db else "equal": tb.Uplink(interference_db=db) for db in (0, 20, 30)}
PLAIN, UNFOLDED = (5, 3, 2, 1), (2, 1)


def main() -> None:
    designs = [(j, False) for j in PLAIN] + [(j, True) for j in UNFOLDED]
    against_plain = [f"{j} unfolded, over {j} plain" for j in UNFOLDED]
    header("interferers", "BER, 5 iterations", "3, over that", "2", "1", *against_plain)
    for label, link in LINKS.items():
        settings = {"source": link, "max_steps": 30, "batch_size": 80, "validation_packets": 60}
        tuned = [
            tune(tb.BidirectionalCG(iterations=j, unfolded=unfolded), rates=STANDARD_RATES, **settings)
            for j, unfolded in designs
        ]
        scores = dict(zip(designs, held_out(tuned, 500, link, rates=STANDARD_RATES), strict=True))
        fewer = [ratio(scores[j, False], scores[5, False]) for j in PLAIN[1:]]
        unfolded = [ratio(scores[j, True], scores[j, False]) for j in UNFOLDED]
        row([label, ber(scores[5, False]), *fewer, *unfolded])


if __name__ == "__main__":
    main()
