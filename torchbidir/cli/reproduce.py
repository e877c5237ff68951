"""`torchbidir reproduce`: the paper's figures as PNG and CSV, and a table of its claims."""

from torchbidir.cli.options import Parser, pick_device
from torchbidir.io.atomic import claim_folder

FULL_PACKETS = 4096
QUICK_PACKETS = 256


def main(argv: list[str]) -> int:
    """Run the command."""
    parser = Parser("reproduce", "Simulate the paper's experiments, draw its figures and test its claims.")
    parser.add_out("DIR", "the folder for each figure's PNG and CSV, the claims and the settings")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help=f"the same as --packets {QUICK_PACKETS}")
    size.add_argument(
        "--packets", type=int, default=FULL_PACKETS, help="for each curve or point (default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of all the packets (default: %(default)s)")
    options = parser.parse(argv)

    from torchbidir import checks
    from torchbidir.paper.bench import Bench
    from torchbidir.paper.reproduce import reproduce

    packets = checks.integer("--packets", QUICK_PACKETS if options.quick else options.packets, 2, 100_000)
    bench = Bench(packets, checks.integer("--seed", options.seed, 0), pick_device(options.device))
    folder = claim_folder(options.out, options.overwrite)
    verdicts = reproduce(folder, bench)
    print(f"Wrote the figures to {folder}. The paper's claims, in {folder / 'claims.md'}:")
    for verdict, count in verdicts.most_common():
        print(f"{count:4} {verdict}")
    return 0
