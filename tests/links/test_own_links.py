"""The contract of `tb.Link`, and what users stored or subclassed with release 0.1.0."""

import copy
import json
import math
import pickle
from functools import cached_property
from pathlib import Path

import pytest
import torch
from lightning_utilities import apply_to_collection

import torchbidir as tb
from tests.evaluation.test_sweep import Despreader, run
from torchbidir.io.descriptions import build_link, describe_link

FIXTURES = Path(__file__).parent / "fixtures"


class Turning(tb.Uplink):
    def __init__(self, offset=0.0, **settings):
        super().__init__(chips=4, **settings)
        self.offset = offset

    def sample(self, batch, symbols=1000, **options):
        packets = super().sample(batch, symbols, **options)
        turn = torch.exp(2j * math.pi * self.offset * torch.arange(symbols))
        return packets._replace(received=packets.received * turn[:, None])


class Awgn(tb.Link):
    def __init__(self, snr_db=3.0, spoil=None):
        self.snr_db, self.spoil = snr_db, spoil

    def sample(self, batch, symbols=1000, *, seed=None, device=None, dtype=torch.complex64):
        generator = torch.Generator().manual_seed(seed)
        data = torch.randn(batch, symbols, generator=generator).sign()
        noise = torch.randn(batch, symbols, 1, generator=generator, dtype=dtype) * 10 ** (-self.snr_db / 20)
        packets = tb.Packets(data.cumprod(1)[..., None] + noise, data.cumprod(1), data, torch.ones(batch, 1))
        return self.spoil(packets) if self.spoil else packets


def test_an_ordinary_subclass_keeps_its_arguments_in_a_sweep():
    link = Turning(0.5, users=1, fading_rate=0)
    receivers = {"plain": Despreader(), "coherent": tb.KnownChannelMMSE(coherent=True)}
    rows = run(receivers, {"snr_db": [90]}, link).rows()
    assert [(row["offset"], row["users"], row["modulation"]) for row in rows] == [
        (0.5, 1, "dbpsk"),
        (0.5, 1, "bpsk"),
    ]
    assert rows[0]["ber"] == 1 and rows[1]["ber"] == pytest.approx(8 / 15)
    assert [row["ber"] for row in run(None, {"offset": [0, 0.5]}, link.replace(snr_db=90)).rows()] == [
        None,
        1,
    ]


@pytest.mark.parametrize("link", [Turning(), Turning(0.1), Turning(users=3, offset=0.2)])
def test_a_copy_keeps_what_the_subclass_fixed_and_what_was_set_later(link):
    link = copy.copy(link)
    link.offset, link.note = 0.3, "later"
    twin = pickle.loads(pickle.dumps(link)).replace(snr_db=1).replace(paths=2)
    assert twin.settings() == link.settings() | {"snr_db": 1, "paths": 2} and twin.note == "later"


def test_a_copy_does_not_keep_a_cache():
    class Caching(Awgn):
        @cached_property
        def variance(self):
            return 10 ** (-self.snr_db / 10)

    link = Caching(0)
    assert (link.variance, link.replace(snr_db=10).variance) == (1, 0.1)


def test_a_link_from_scratch_is_swept_drawn_named_and_resumed(tmp_path):
    options = {"link": Awgn(), "sweep": {"snr_db": [0, 4]}, "batch": 500, "out": tmp_path}
    run(max_packets=500, **options)
    results = run(max_packets=1000, resume=True, **options)
    for snr_db, (low, high) in zip([0, 4], results.interval["plain"], strict=True):
        assert low < math.exp(-(10 ** (snr_db / 10))) / 2 < high < 1.3 * low
    assert results.figure().get_suptitle().startswith("Awgn, spoil = None")
    assert build_link(describe_link(Awgn(7))).snr_db == 7


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (tuple, "must return tb.Packets"),
        (lambda p: p._replace(received=p.received.mT), r"received as \[batch, symbols, M\]"),
        (lambda p: p._replace(received=p.received.cdouble()), "of the dtype asked for"),
        (lambda p: p._replace(data=p.data[:, 1:]), r"data as \[8, 20\]"),
        (lambda p: p._replace(data=(1 - p.data) / 2), "map bits"),
        (
            lambda p: p._replace(symbols=p.symbols.numpy()),
            "symbols, from Awgn.sample, must be a torch.Tensor",
        ),
        (lambda p: p._replace(data=p.data.to("meta")), "on the device asked for"),
    ],
)
def test_a_breach_of_the_contract_is_named(spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(link=Awgn(spoil=spoil))


def test_settings_that_a_copy_would_get_wrong_are_refused():
    class Renaming(Awgn):
        def __init__(self, noise=1.0):
            super().__init__(noise)

    class Scaling(Awgn):
        def __init__(self, gain=1.0, **settings):
            super().__init__(**settings)
            self.gain = 2 * gain

    with pytest.raises(TypeError, match=r"keep its argument noise as self\.noise"):
        run(link=Renaming())
    with pytest.raises(TypeError, match="keep its argument gain unchanged"):
        run(link=Scaling(gain=3), sweep={"snr_db": [0]})


def test_a_receiver_that_the_link_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="Awgn sends dbpsk, but ConventionalNLMS detects bpsk"):
        run(tb.ConventionalNLMS(), link=Awgn())
    with pytest.raises(TypeError, match="leave the known-channel receiver"):
        run(tb.KnownChannelMMSE(), link=Awgn())


@pytest.mark.parametrize("link", [tb.Uplink(paths=2), tb.RelayUplink(), tb.MulticarrierUplink()])
def test_lightning_can_walk_packets(link):
    moved = apply_to_collection(link.sample(2, 5, seed=0), torch.Tensor, lambda x: x.to("meta"))
    assert moved.channel.signatures().is_meta and link.sample(2, 5, after=moved).received.is_meta


@pytest.mark.parametrize("saved", json.loads((FIXTURES / "packets_0.1.0.json").read_text()))
def test_a_seed_gives_the_packets_that_it_gave_in_the_first_release(saved):
    packets = getattr(tb, saved["kind"])(**saved["settings"]).sample(2, 70, seed=11)
    last, total = packets.received[:, -1, -2:], packets.received.sum()
    assert torch.view_as_real(last).flatten().tolist() == pytest.approx(saved["last"], abs=2e-5)
    assert torch.view_as_real(total).tolist() == pytest.approx(saved["sum"], abs=2e-3)
    assert packets.data.sum() == saved["data"]


def test_a_link_and_packets_pickled_by_the_first_release_open():
    link, packets = pickle.loads((FIXTURES / "link_0.1.0.pickle").read_bytes())
    now = link.replace(antennas=1).sample(1, 3, seed=0)
    torch.testing.assert_close(packets.received, now.received)
    torch.testing.assert_close(tb.sinr(now.signature, packets.channel), tb.sinr(now.signature, now.channel))
