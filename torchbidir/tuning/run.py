"""`tb.tune`: one run, from its settings to its report."""

import copy
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from torchbidir import checks
from torchbidir.io.atomic import PathLike
from torchbidir.io.recordings import Recording
from torchbidir.io.settings import check_keys
from torchbidir.links import Link, Uplink
from torchbidir.receivers import Receiver
from torchbidir.tuning.checkpoints import Checkpoints
from torchbidir.tuning.configuration import flatten
from torchbidir.tuning.data import Data, Recorded
from torchbidir.tuning.folder import CHECKPOINT, claim
from torchbidir.tuning.module import Tuner
from torchbidir.tuning.monitor import Monitor
from torchbidir.tuning.preparation import describe_run, prepare
from torchbidir.tuning.report import Report
from torchbidir.tuning.settings import STANDARD_RATES, Settings
from torchbidir.tuning.trainer import make_trainer, supervised

_MAY_CHANGE = {"data", "test_packets"} | {
    f"trainer.{name}" for name in ("max_steps", "devices", "num_nodes", "enable_progress_bar")
}


def tune(
    receiver: Receiver,
    source: Link | Recording | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    device: torch.device | str | None = None,
    **settings: Any,
) -> Report:
    """Learn every parameter of a receiver that is not frozen, and test the result on held-out packets.

    Args:
        receiver: Any receiver, your own subclass included. It is left as it is: the report has a tuned copy.
        source: A link, at its own fading rate and SNR unless `rates` or `snr_db` list others; or a recording
            with known symbols. By default `Uplink()` at five rates from 0.001 to 0.05. A link takes the
            receiver's modulation.
        out: A folder for receiver.json, the report, the figure, checkpoints and TensorBoard's events.
        overwrite: Replace a run that is already there.
        resume: Go on from the checkpoint there, if there is one. The result is that of an unbroken run.
        device: Where to train; by default the receiver's.
        **settings: The options that `torchbidir tune --help` lists, without `trainer.`, such as `rates`,
            `snr_db`, `objective`, `batch_size`, `learning_rate` and `max_steps`.

    Example:
        >>> import torchbidir as tb
        >>> report = tb.tune(
        ...     tb.BidirectionalNLMS(step_size=0.02), tb.Uplink(snr_db=20), rates=[0.005, 0.02], max_steps=10,
        ...     batch_size=32, validation_packets=32, test_packets=32, enable_progress_bar=False,
        ... )
        >>> float(report.receiver.step_size) > 0.03, bool((report.after.ber < report.before.ber).all())
        (True, True)
    """
    check_keys("tune", settings, Settings.__dataclass_fields__)
    if source is None and settings.get("rates") is None:
        settings["rates"] = STANDARD_RATES
    data = prepare(receiver, Uplink() if source is None else source, Settings(**settings))
    place = receiver.ends.device if device is None else torch.device(device)
    return run(receiver, data, describe_run(receiver, data), place, out, overwrite, resume)


def run(
    receiver: Receiver,
    data: Data,
    configuration: Mapping[str, Any],
    device: torch.device,
    out: PathLike | None,
    overwrite: bool,
    resume: bool,
) -> Report:
    """Train, test and write. `configuration` is the run as plain data."""
    if checks.flag("resume", resume) & checks.flag("overwrite", overwrite) or (resume and out is None):
        raise ValueError("resume needs the run's folder as out, and cannot go with overwrite")
    folder = None if out is None else Path(out).expanduser()
    saved = folder / CHECKPOINT if folder and resume and (folder / CHECKPOINT).exists() else None
    checkpoints = Checkpoints(_identity(configuration, data))
    if saved is not None:
        checkpoints.load_checkpoint(saved)  # Refuse it before other processes start.
    tuner = Tuner(copy.deepcopy(receiver), data)
    with supervised(), closing(Monitor(tuner, configuration, folder)) as monitor:
        trainer = make_trainer(data.settings, device, monitor, checkpoints)
        if folder is not None and trainer.is_global_zero:
            claim(folder, overwrite, resume)
        trainer.fit(tuner, ckpt_path=saved)
        report = tuner.test()
        monitor.finish(trainer, report)
    report.receiver.to(receiver.ends.device).train(receiver.training)
    return report


def _identity(configuration: Mapping[str, Any], data: Data) -> dict[str, Any]:
    """What must be the same for a run to resume."""
    identity = {name: value for name, value in flatten(configuration).items() if name not in _MAY_CHANGE}
    return identity | ({"the recording's digest": data.digest()} if isinstance(data, Recorded) else {})
