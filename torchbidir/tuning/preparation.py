"""From a receiver, a source of packets and settings to a run's data and its description."""

from typing import Any

from torchbidir.evaluation.reception import link_for
from torchbidir.io.descriptions import describe, describe_link
from torchbidir.io.recordings import Recording
from torchbidir.links import Link
from torchbidir.receivers import Receiver
from torchbidir.tuning.configuration import FORMAT, KEYS, VERSION, assign
from torchbidir.tuning.data import Data, Recorded, Simulated
from torchbidir.tuning.objective import trainable
from torchbidir.tuning.settings import Settings


def prepare(receiver: Receiver, source: Link | Recording, settings: Settings) -> Data:
    """Check that there is something to tune, and return the packets to tune it on."""
    if not isinstance(receiver, Receiver):
        raise TypeError(
            f"receiver must be a tb.Receiver, such as tb.BidirectionalNLMS(), got {receiver!r:.60}"
        )
    if not trainable(receiver):
        raise ValueError(f"this {type(receiver).__name__} has nothing to tune: no parameters, or all frozen")
    if isinstance(source, Recording):
        return Recorded(source, settings, receiver.modulation)
    if not isinstance(source, Link):
        raise TypeError(f"source must be a link or the result of tb.read_recording, got {source!r:.60}")
    link = link_for(receiver, source)
    if source.modulation not in ("dbpsk", link.modulation):
        raise ValueError(
            f"the link sends {source.modulation}, but the receiver detects {link.modulation}; set the "
            "receiver's modulation, and the link follows it"
        )
    return Simulated(link, settings)


def describe_run(receiver: Receiver, data: Data) -> dict[str, Any]:
    """Return the configuration that repeats a run."""
    frozen = [name for name, value in receiver.hyperparameters().items() if value.frozen]
    content = {"format": FORMAT, "version": VERSION, "receiver": describe(receiver), "freeze": frozen}
    content |= dict.fromkeys(["link" if isinstance(data, Simulated) else "data"])
    for key, option in KEYS.items():
        assign(content, key, describe(getattr(data.settings, option.name)))
    if isinstance(data, Simulated):
        set_elsewhere = ("fading_rate", "snr_db", "modulation")
        content["link"] = {k: v for k, v in describe_link(data.link).items() if k not in set_elsewhere}
        content["rates"], content["snr_db"] = (
            list(dict.fromkeys(axis)) for axis in zip(*data.conditions, strict=True)
        )
    elif isinstance(data, Recorded):
        content["data"] = str(data.path.absolute())
    return content
