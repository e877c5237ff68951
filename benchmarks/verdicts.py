"""Which of the paper's verdicts change on other links: `python -m benchmarks.verdicts [PACKETS]`."""

import sys

from torchbidir.paper.bench import Bench
from torchbidir.paper.claims import claims
from torchbidir.paper.study import UPLINK, Study
from torchbidir.paper.verdicts import Claim

LINKS = {"standard": {}, "10 dB": {"snr_db": 10}, "32 chips": {"chips": 32}, "three paths": {"paths": 3}}


def possible(claim: Claim) -> list[str]:
    """Return the verdicts that more packets could give, as each straddling interval falls either way."""
    if not claim.checks:
        return [claim.verdict]
    least = sum(check.met for check in claim.checks)
    most = sum(not check.refuted for check in claim.checks)
    words = {0: "no", len(claim.checks): "holds"}
    return list(dict.fromkeys(words.get(met, "in part") for met in range(least, most + 1)))


def table(columns: dict[str, list[Claim]]) -> str:
    """Tabulate the claims whose verdict on some link surely differs from that on the first."""
    lines = [f"| The paper says | {' | '.join(columns)} |", "|---" * (1 + len(columns)) + "|"]
    for row in zip(*columns.values(), strict=True):
        standard = set(possible(row[0]))
        changed = [bool(claim.checks) and standard.isdisjoint(possible(claim)) for claim in row]
        if any(changed):
            cells = [" or ".join(possible(claim)) for claim in row]
            marked = [
                f"**{cell}**" if differs else cell for cell, differs in zip(cells, changed, strict=True)
            ]
            lines.append(f"| {row[0].statement} | {' | '.join(marked)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    bench = Bench(int(sys.argv[1]) if sys.argv[1:] else 512)
    print(table({name: claims(Study(bench, UPLINK.replace(**changes))) for name, changes in LINKS.items()}))
