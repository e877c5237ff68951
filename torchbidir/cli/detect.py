"""`torchbidir detect`: run a receiver on a recording."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import IO, TYPE_CHECKING

from torchbidir.cli.options import RECEIVER_HELP, RECORDING_OPTIONS, Parser, pick_device
from torchbidir.io.atomic import claim_file, writing

if TYPE_CHECKING:
    from torchbidir.io.formats.stored import Stored
    from torchbidir.io.recordings import Recording


def main(argv: list[str]) -> int:
    """Detect the recording's bits and write them."""
    options = _parser().parse(argv)

    from torchbidir.io import decision_files
    from torchbidir.io.recordings import read_recording

    _check_outputs(options)
    reading = {name: getattr(options, name) for name in RECORDING_OPTIONS}
    recording = read_recording(options.file, **reading, allow_nonfinite=options.allow_nonfinite)
    print(_summary(recording))
    if recording.nonfinite:
        print(f"warning: {recording.describe_nonfinite()}", file=sys.stderr)
    # The decisions wait on disk beside the output, so that a long recording needs no more memory.
    with tempfile.TemporaryFile(dir=options.out.parent) as scratch:
        decisions = _decide(options, recording, scratch)
        decision_files.WRITERS[options.out.suffix.lower()](options.out, decisions, recording.batched)
        if failed := decision_files.count_failed(decisions):
            print(
                f"warning: {failed} of {recording.shape[0]} packets have outputs that are not finite; "
                "their data is 0 there",
                file=sys.stderr,
            )
        if options.plot:
            from torchbidir.io.plots import save_figure

            save_figure(decision_files.draw(decisions, options.file.name), options.plot)
    print(f"Wrote soft and data to {options.out}")
    return 0


def _parser() -> Parser:
    parser = Parser("detect", "Run a receiver on a recording at chip rate, and write `soft` and `data`.")
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=".npz, .npy, .mat, SigMF or raw complex64")
    parser.add_out("FILE", ".npz, .mat or .csv")
    add("--receiver", default="nlms", metavar="NAME", help=f"{RECEIVER_HELP} (default: nlms)")
    add("--plot", type=Path, metavar="FILE", help="draw the soft outputs to a .png, .pdf or .svg")
    parser.add_recording_options()
    add("--allow-nonfinite", action="store_true", help="go on although some packets hold NaN or infinity")
    add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _check_outputs(options: argparse.Namespace) -> None:
    from torchbidir.io.decision_files import WRITERS

    for flag, suffixes in ("out", tuple(WRITERS)), ("plot", (".png", ".pdf", ".svg")):
        if path := getattr(options, flag):
            if path.suffix.lower() not in suffixes:
                raise ValueError(f"--{flag} must end in one of {', '.join(suffixes)}, got {path}")
            inputs = [Path(name) for name in (options.file, options.signature, options.pilots) if name]
            if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
                raise ValueError(f"--{flag} {path} is one of the inputs; choose another name")
            setattr(options, flag, claim_file(path, options.overwrite))


def _summary(recording: "Recording") -> str:
    packets, symbols, chips = recording.shape
    pilots = 0 if recording.pilots is None else recording.pilots.shape[1]
    signature = "no" if recording.signature is None else "a"
    summary = f"Read {packets:,} x {symbols:,} x {chips:,} (packets x symbols x chips), "
    summary += f"{pilots:,} pilots and {signature} signature"
    if recording.signature is None and not pilots:
        summary += "; with neither, the receiver locks on to whichever user it finds"
    return summary


def _decide(options: argparse.Namespace, recording: "Recording", scratch: IO[bytes]) -> "Stored":
    from tqdm import tqdm

    from torchbidir.io.detection import DECISION, detect
    from torchbidir.io.formats.stored import mapped
    from torchbidir.io.receiver_names import named_receiver

    device = pick_device(options.device)
    receiver = named_receiver(options.receiver).to(device).eval()
    packets, symbols, _ = recording.shape
    with tqdm(total=packets * symbols, unit="symbol", unit_scale=True, delay=2, disable=options.quiet) as bar:
        for block in detect(receiver, recording, device):
            with writing(options.out):
                scratch.write(block.tobytes())
                scratch.flush()
            bar.update(block.shape[0] * block.shape[1])
    return mapped(scratch, 0, (packets, symbols, *block.shape[2:]), DECISION)
