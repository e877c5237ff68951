"""The experiments. Each runs once, when a figure or a claim first asks for it.

The paper's N, K and SNR are not known to us. Unless others are given, we use the library's defaults.
"""

from functools import cached_property

import numpy as np

from torchbidir.evaluation.analysis import analytical_sinr, correlation_factors, is_analysed
from torchbidir.links import Link, RelayUplink, Uplink
from torchbidir.paper.bench import Bench, Trace, channel_of
from torchbidir.paper.contenders import MATCHED, MMSE, STEP_SIZE, contenders
from torchbidir.paper.operations import multiplications
from torchbidir.receivers import Receiver
from torchbidir.receivers.pairs import count_pairs

UPLINK = Uplink(users=8, chips=16, snr_db=20, fading_rate=0.01)
PILOTS = 150
FINE_BINS, COARSE_BINS = range(0, 601, 10), range(0, 601, 20)
CONVERGING, SETTLING, STEADY = (20, 100), (100, 200), (500, 600)
AFTER_TRAINING = (200, 300)
FACTORS_RATE, WEIGHTING_RATE = 0.01, 0.02
RATES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
USERS = (2, 4, 6, 8, 10, 12, 14, 16)
INSTANTS = (2, 3, 4, 5, 6, 7, 8)
CHIPS = (8, 16, 32, 64, 128)
STEP_SIZES = tuple(float(f"{STEP_SIZE * 2 ** (n / 4):.2g}") for n in range(-12, 9))

NLMS = ("conventional NLMS", "differential NLMS", "bidirectional NLMS")
CG = ("differential CG", "bidirectional CG", "bidirectional CG, mixing")
RLS = ("conventional RLS", "differential RLS", "bidirectional RLS")

Traces = dict[str, Trace]


class Study:
    """The results of the experiments on one bench and one uplink.

    Attributes:
        relay: the relay link with the uplink's settings, or None if it has some that no relay link has.
    """

    def __init__(self, bench: Bench, uplink: Link = UPLINK) -> None:
        if not isinstance(uplink, Uplink) or uplink.modulation != "dbpsk":
            raise ValueError(
                "the link must be an uplink with the default modulation: the experiments choose each "
                "receiver's modulation, and build the relay link, themselves"
            )
        self.bench, self.uplink, self.receivers = bench, uplink, contenders()
        self.relay = _relayed(uplink)
        try:
            self._loaded = {users: uplink.replace(users=users) for users in USERS}
        except ValueError as error:
            raise ValueError(f"the link must allow for {USERS[0]} to {USERS[-1]} users: {error}") from error

    @cached_property
    def analysis(self) -> Traces:
        """SINR/SNR of NLMS in training, simulated and, where the analysis covers the link, predicted."""
        traces = self.bench.sinr(self.uplink, self._some(MMSE, *NLMS[1:]), FINE_BINS[-1], FINE_BINS)
        if is_analysed(self.uplink):
            traces["differential NLMS, analysis"] = self._predicted(2, correlated_errors=False)
            traces["bidirectional NLMS, analysis"] = self._predicted(3, correlated_errors=False)
            traces["bidirectional NLMS, analysis with correlated errors"] = self._predicted(
                3, correlated_errors=True
            )
        return traces

    @cached_property
    def factors(self) -> np.ndarray:
        """Each packet's f₁ to f₃, [packets, 3]."""
        draws = self.bench.draws(self.uplink.replace(fading_rate=FACTORS_RATE), FINE_BINS[-1])
        channels = (channel_of(packets) for packets in draws)
        return np.array(
            [correlation_factors(c[n : n + 1]).tolist() for c in channels for n in range(c.shape[0])]
        )

    @cached_property
    def tracking(self) -> Traces:
        """SINR/SNR through training and then on decisions."""
        receivers = self._some(MMSE, MATCHED, "conventional CG", *CG[:2], *RLS, *NLMS)
        for name, step_size in self.best_step_sizes.items():
            receivers[f"{name}, best μ"] = self.receivers[name].replace(step_size=step_size)
        return self.bench.sinr(self.uplink, receivers, PILOTS, FINE_BINS)

    @cached_property
    def best_step_sizes(self) -> dict[str, float]:
        """Each NLMS receiver's μ with the best SINR/SNR after training, on packets of their own."""
        best = {}
        for name in NLMS:
            grid = {str(step): self.receivers[name].replace(step_size=step) for step in STEP_SIZES}
            traces = self.bench.for_tuning().sinr(self.uplink, grid, PILOTS, (PILOTS, FINE_BINS[-1]))
            best[name] = STEP_SIZES[np.argmax([trace.values.mean() for trace in traces.values()])]
        return best

    @cached_property
    def training_ber(self) -> Traces:
        """BER while every symbol is a pilot."""
        return self.bench.ber(
            self.uplink, self._some(MMSE, *NLMS, *RLS[:2], *CG), COARSE_BINS[-1], COARSE_BINS
        )

    @cached_property
    def training_sinr(self) -> Traces:
        """SINR/SNR of CG while every symbol is a pilot, to compare with the relay link's."""
        return self.bench.sinr(self.uplink, self._some(*CG), FINE_BINS[-1], FINE_BINS)

    @cached_property
    def rates(self) -> dict[float, Traces]:
        """SINR/SNR at each fading rate, just after 200 pilots."""
        receivers = self._some(MMSE, "conventional CG", *RLS[:2], *CG)
        links = {rate: self.uplink.replace(fading_rate=rate) for rate in RATES}
        return {
            rate: self.bench.sinr(link, receivers, AFTER_TRAINING[0], AFTER_TRAINING)
            for rate, link in links.items()
        }

    @cached_property
    def weightings(self) -> Traces:
        """SINR/SNR of CG with each weighting."""
        receivers = self._some(MMSE, *CG, "bidirectional CG, switching")
        link = self.uplink.replace(fading_rate=WEIGHTING_RATE)
        return self.bench.sinr(link, receivers, PILOTS, FINE_BINS)

    @cached_property
    def loads(self) -> dict[int, Traces]:
        """BER after 500 symbols for each number of users."""
        receivers = self._some(MMSE, *RLS[:2], *CG)
        return {
            users: self.bench.ber(link, receivers, PILOTS, STEADY) for users, link in self._loaded.items()
        }

    @cached_property
    def relay_sinr(self) -> Traces:
        """SINR/SNR on the relay link while every symbol is a pilot."""
        assert self.relay is not None
        return self.bench.sinr(self.relay, self._some(MMSE, *RLS[:2], *CG), FINE_BINS[-1], FINE_BINS)

    @cached_property
    def relay_ber(self) -> Traces:
        """BER on the relay link while every symbol is a pilot."""
        assert self.relay is not None
        return self.bench.ber(self.relay, self._some(MMSE, *RLS[:2], *CG), COARSE_BINS[-1], COARSE_BINS)

    @cached_property
    def instants(self) -> dict[int, Traces]:
        """SINR/SNR for each D. NLMS's μ is shared among the pairs, to keep the whole step of D = 3."""
        cg, nlms = self.receivers["bidirectional CG"], self.receivers["bidirectional NLMS"]
        results = {}
        for instants in INSTANTS:
            step_size = STEP_SIZE * count_pairs(3) / count_pairs(instants)
            receivers = {
                "bidirectional CG": cg.replace(instants=instants),
                "bidirectional NLMS": nlms.replace(instants=instants, step_size=step_size),
            }
            results[instants] = self.bench.sinr(self.uplink, receivers, PILOTS, FINE_BINS)
        return results

    @cached_property
    def operations(self) -> dict[int, dict[str, int]]:
        """Real multiplications per symbol for each length of row, the uplink's own among them."""
        receivers = self._some(*NLMS, "conventional CG", *CG[:2], *RLS)
        sizes = sorted({*CHIPS, self.row})
        return {chips: {name: multiplications(r, chips) for name, r in receivers.items()} for chips in sizes}

    @cached_property
    def row(self) -> int:
        """M on the uplink."""
        return self.uplink.sample(1, symbols=1, seed=0, device="cpu").received.shape[2]

    def _some(self, *names: str) -> dict[str, Receiver]:
        return {name: self.receivers[name] for name in names}

    def _predicted(self, instants: int, correlated_errors: bool) -> Trace:
        parts = []
        for packets in self.bench.draws(self.uplink, FINE_BINS[-1]):
            codes, symbols = channel_of(packets).codes, packets.symbols.shape[1]
            analysis = analytical_sinr(
                self.uplink,
                codes,
                symbols,
                step_size=STEP_SIZE,
                instants=instants,
                correlated_errors=correlated_errors,
            )
            parts.append(self.bench.binned(analysis.sinr / 10 ** (self.uplink.snr_db / 10), FINE_BINS))
        return Trace(FINE_BINS, np.concatenate(parts))


def _relayed(uplink: Uplink) -> RelayUplink | None:
    shared = {name: value for name, value in uplink.settings().items() if name in RelayUplink.setting_names()}
    plain = type(uplink) is Uplink and is_analysed(uplink) and not uplink.rician_factor
    return RelayUplink(**shared) if plain else None
