"""What every link shares: users, codes, modulation, noise and the drawing of packets."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbidir import checks
from torchbidir.links.channel import Channel
from torchbidir.links.codes import check_codes, draw_codes
from torchbidir.links.modulation import MODULATIONS, check_data, modulate, quadrature
from torchbidir.links.packets import Packets
from torchbidir.links.source import Source

DECIBEL_LIMIT = 300  # keeps every power within float32
_CPU_GROUP = 2**17  # gains worked on at once on a CPU, so that the temporaries stay in its cache


@dataclass(frozen=True, kw_only=True)
class Link(ABC):
    """The base of `Uplink` and `RelayUplink`, which document its settings."""

    users: int = 8
    chips: int = 16
    snr_db: float | Tensor = 20.0
    fading_rate: float | Tensor = 0.01
    modulation: str = "dbpsk"
    codes: str | Tensor = "random"
    interference_db: float | Sequence[float] = 0.0
    scatterers: int = 20

    def __post_init__(self) -> None:
        for name in ("users", "chips", "scatterers"):
            checks.integer(name, getattr(self, name), 1)
        _check_per_packet("snr_db", self.snr_db, -DECIBEL_LIMIT, DECIBEL_LIMIT)
        _check_per_packet("fading_rate", self.fading_rate, 0, 0.5)
        checks.choice("modulation", self.modulation, MODULATIONS)
        if not isinstance(self.codes, str | Tensor):
            object.__setattr__(self, "codes", _as_codes(self.codes))
        check_codes(self.codes, self.users, self.chips)
        self._keep_levels("interference_db", self.users - 1, "interferer")

    @property
    def user_powers(self) -> tuple[float, ...]:
        """The mean received power A_k² of each user; the desired user's is 1."""
        return (1.0, *powers(self.interference_db, self.users - 1))

    def sample(
        self,
        batch: int,
        symbols: int = 1000,
        *,
        seed: int | None = None,
        data: Tensor | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Packets:
        """Draw `batch` packets of `symbols` symbols.

        Args:
            batch: the number of packets B, each with its own fading and, if they are random, codes.
            symbols: the length T of a packet.
            seed: on one kind of device, the same seed and sizes give the same codes, fading and noise for
                every modulation, `data` and `dtype`. None takes fresh entropy. No global state is used.
            data: the desired user's bits as ±1, [B,T] or [B,T,2] for DQPSK; random by default. Differential
                modulation cannot send `data[:, 0]`, and puts +1 in its place.
            device: where to draw; by default that of `data`, or else PyTorch's default.
            dtype: `torch.complex64` or `torch.complex128`.
        """
        batch, symbols = checks.integer("batch", batch, 1), checks.integer("symbols", symbols, 1, 2**31 - 1)
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
        if data is not None:
            check_data(data, self.modulation, batch, symbols)
            device = data.device if device is None else device
        source = Source(
            None if seed is None else checks.integer("seed", seed, 0),
            torch.get_default_device() if device is None else torch.device(device),
            dtype,
        )
        codes = draw_codes(source, self.codes, batch, self.users, self.chips)
        rate = _per_packet("fading_rate", self.fading_rate, batch, source.device, torch.float32)
        snr_db = _per_packet("snr_db", self.snr_db, batch, source.device, source.real)
        channel = self._channel(source, codes, rate, 10 ** (-snr_db / 10), symbols)
        noise = _noise(source, channel)
        bits = source.signs(batch, self.users, symbols, *[2] * (self.modulation == "dqpsk"))
        own, data = modulate(
            (bits[:, 0] if data is None else data).to(source.device, source.real), self.modulation
        )
        # Differential encoding leaves random symbols random, so the interferers' need none.
        sent = quadrature(bits.to(source.real)) if own.is_complex() else bits
        sent[:, 0] = own
        received = _receive(channel, sent, noise)
        signature = pad(codes[:, 0], (0, channel.shape[2] - self.chips)).to(dtype)
        return Packets(received, own, data, signature, channel)

    @abstractmethod
    def _channel(self, source: Source, codes: Tensor, rate: Tensor, noise: Tensor, symbols: int) -> Channel:
        """Draw the channel, given each packet's fading `rate` [B] and variance of thermal `noise` [B]."""

    def _keep_levels(self, name: str, count: int, each: str) -> None:
        """Check a setting of one level in dB or `count` of them, and keep several as a tuple."""
        levels = getattr(self, name)
        levels = levels.tolist() if hasattr(levels, "tolist") else levels
        several = isinstance(levels, Sequence) and not isinstance(levels, str)
        if several and len(levels) != count:
            raise ValueError(f"{name} must be one number or {count}, one for each {each}, got {len(levels)}")
        checked = [
            checks.number(name, x, -DECIBEL_LIMIT, DECIBEL_LIMIT) for x in (levels if several else [levels])
        ]
        object.__setattr__(self, name, tuple(checked) if several else checked[0])


def powers(levels: float | Sequence[float], count: int) -> tuple[float, ...]:
    """Return `count` linear powers from as many levels in dB, or from one for all."""
    return tuple(
        10 ** (level / 10) for level in (levels if isinstance(levels, Sequence) else [levels] * count)
    )


def _as_codes(codes: Any) -> Tensor:
    try:
        return torch.as_tensor(codes)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"codes must be 'random', 'gold' or an array [users, chips]: {error}") from None


def _check_per_packet(name: str, value: float | Tensor, low: float, high: float) -> None:
    if isinstance(value, list | tuple | np.ndarray):
        raise TypeError(f"{name} must be a number or, for a value per packet, a tensor: use torch.tensor")
    if not isinstance(value, Tensor):
        checks.number(name, value, low, high)
    elif value.dim() > 1 or value.is_complex() or not value.numel():
        raise ValueError(
            f"{name} must be a number or a real tensor [B], got {value.dtype} {list(value.shape)}"
        )
    elif value.is_cpu:  # reading it anywhere else would be a sync
        for extreme in value.detach().aminmax():
            checks.number(name, extreme.item(), low, high)


def _per_packet(
    name: str, value: float | Tensor, batch: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.full((batch,), float(value), device=device, dtype=dtype)
    if value.numel() not in (1, batch):
        raise ValueError(f"{name} has values for {value.numel()} packets, but batch is {batch}")
    return value.detach().to(device, dtype).expand(batch)


def _noise(source: Source, channel: Channel) -> Tensor:
    """Draw the noise of each symbol's N chips [B,T,N], and of one more symbol's if echoes reach into it."""
    variance = channel.noise_variance
    if channel.gains.shape[-1] > 1:
        variance = torch.cat([variance, variance[:, -1:]], 1)
    return source.noise(variance, channel.codes.shape[-1])


def _receive(channel: Channel, sent: Tensor, stream: Tensor) -> Tensor:
    """Add the echoes of the symbols `sent` [B,K,T] to the noise `stream`, and cut it into windows [B,T,M]."""
    chips, paths = channel.codes.shape[-1], channel.gains.shape[-1]
    codes, gains = channel.delayed_codes().flatten(1, 2).to(stream), channel.gains.permute(0, 2, 3, 1)
    group = max(1, _CPU_GROUP // gains[0].numel()) if stream.is_cpu else len(stream)
    for start in range(0, len(stream), group):
        some = slice(start, start + group)
        faded = (gains[some] * sent[some, :, None]).flatten(1, 2).mT
        if paths == 1:
            stream[some].baddbmm_(faded, codes[some])
        else:
            echoes = faded @ codes[some]
            stream[some, :-1] += echoes[..., :chips]
            stream[some, 1:, : paths - 1] += echoes[..., chips:]
    return stream if paths == 1 else torch.cat([stream[:, :-1], stream[:, 1:, : paths - 1]], -1)
