"""The uplink of a synchronous DS-CDMA system."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchbidir import checks
from torchbidir.links.channel import Channel
from torchbidir.links.fading import clarke
from torchbidir.links.link import Link, powers
from torchbidir.links.source import Source


@dataclass(frozen=True, kw_only=True)
class Uplink(Link):
    """K synchronous users, each over its own Rayleigh-fading paths.

        r[i] = Σ_k A_k·b_k[i]·H_k[i]·c_k + η[i] + n[i]

    A window holds M = N + L − 1 chips. With L > 1 paths it overlaps its neighbours, and η is the real
    intersymbol interference of the symbols before and after. Vary a link with `dataclasses.replace`.

    Args:
        users: K. User 0 is the desired one.
        chips: N, the length of a code.
        snr_db: the desired user's mean energy per symbol over the noise variance per chip, in dB: Eb/N0 for
            BPSK. A number, or a tensor [B] with a value per packet.
        fading_rate: the Doppler frequency times the symbol period, from 0 to 0.5. A number or a tensor [B].
        modulation: "dbpsk", "bpsk" or "dqpsk".
        codes: "random" (binary, drawn per packet), "gold", or your own, real or complex, [K,N] or [B,K,N].
            Each is scaled to unit norm.
        interference_db: the interferers' mean power over the desired user's: one level for all, or K − 1.
        scatterers: the sinusoids in each path of Clarke's model.
        paths: L, at most N, one chip apart.
        path_powers_db: the paths' relative mean powers, equal by default. They are scaled to sum to 1.

    >>> import torchbidir as tb
    >>> link = tb.Uplink(users=8, chips=16, snr_db=20, fading_rate=0.01, paths=3)
    >>> link.sample(4, symbols=100, seed=0).received.shape
    torch.Size([4, 100, 18])
    """

    paths: int = 1
    path_powers_db: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("paths", self.paths, 1, self.chips)
        self._keep_levels("path_powers_db", self.paths, "path")

    def mean_powers(self) -> tuple[float, ...]:
        """Return the mean power of each path of each user, K·L values, user by user."""
        profile = powers(self.path_powers_db, self.paths)
        return tuple(user * path / sum(profile) for user in self.user_powers for path in profile)

    def _channel(self, source: Source, codes: Tensor, rate: Tensor, noise: Tensor, symbols: int) -> Channel:
        gains = clarke(source, rate, self.users, self.paths, symbols=symbols, scatterers=self.scatterers)
        if set(mean_powers := self.mean_powers()) != {1.0}:
            gains *= source.constant(mean_powers).sqrt().view(self.users, self.paths, 1)
        return Channel(codes, gains.permute(0, 3, 1, 2), noise[:, None].expand(-1, symbols))
