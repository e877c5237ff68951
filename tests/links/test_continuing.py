"""Going on from earlier packets."""

import pytest
import torch

import torchbidir as tb
from tests.links.test_uplink import SILENT, matched

SETTINGS = {"users": 2, "chips": 4, "fading_rate": 0.05}
LINKS = [
    tb.Uplink(**SETTINGS),
    tb.Uplink(paths=3, antennas=2, rician_factor=1, carrier_offset=0.13, modulation="dqpsk", **SETTINGS),
    tb.MulticarrierUplink(paths=3, cyclic_prefix=1, **SETTINGS),
    tb.RelayUplink(**SETTINGS),
]


@pytest.mark.parametrize("link", LINKS)
def test_three_calls_have_the_fading_and_codes_of_one(link):
    whole, parts = link.sample(3, 150, seed=0), [link.sample(3, 70, seed=0)]
    for symbols, seed in (1, 5), (79, None):
        parts.append(link.sample(3, symbols, seed=seed, after=parts[-1]))
    torch.testing.assert_close(torch.cat([part.channel.gains for part in parts], 1), whole.channel.gains)
    torch.testing.assert_close(parts[2].channel.before, whole.channel.gains[:, 70:71])
    assert torch.equal(parts[2].signature, whole.signature)


@pytest.mark.parametrize("link", LINKS[:3])
def test_the_rows_are_those_of_one_call_but_for_the_head_of_a_symbol_not_yet_drawn(link):
    link = link.replace(users=1, snr_db=SILENT)
    whole = link.sample(3, 20, seed=0)
    first = link.sample(3, 8, seed=0, data=whole.data[:, :8])
    second = link.sample(3, 12, data=whole.data[:, 8:], after=first)
    torch.testing.assert_close(first.received[:, :-1], whole.received[:, :7])
    torch.testing.assert_close(second.received, whole.received[:, 8:])
    assert torch.equal(second.symbols, whole.symbols[:, 8:]) and torch.equal(second.data, whole.data[:, 8:])


def test_the_same_seed_goes_on_with_fresh_bits_and_noise_and_leaves_the_earlier_packets_usable():
    link = tb.Uplink(users=1, snr_db=-SILENT)
    first = link.sample(2, 50, seed=0)
    second, again = (link.sample(2, 50, seed=0, after=first) for _ in range(2))
    assert torch.equal(second.received, again.received)
    assert not torch.equal(first.data[:, 1:], second.data[:, 1:])
    assert (matched(first) / matched(second) - 1).abs().min() > 1e-3


def test_the_rate_and_the_powers_may_change_without_a_jump_in_phase():
    link = tb.Uplink(carrier_offset=0.2, **SETTINGS)
    stopped = link.replace(fading_rate=0, carrier_offset=0, interference_db=20)
    gains = stopped.sample(2, 5, after=link.sample(2, 11, seed=0)).channel.gains
    expected = link.sample(2, 12, seed=0).channel.gains[:, 11:] * torch.tensor([[1], [10]])
    torch.testing.assert_close(gains, expected.expand_as(gains))


def test_what_cannot_be_continued_is_named():
    link = LINKS[0]
    first = link.sample(2, 5, seed=0)
    with pytest.raises(ValueError, match="drawn with batch = 2"):
        link.sample(3, 5, after=first)
    with pytest.raises(ValueError, match="drawn with users = 2"):
        link.replace(users=3).sample(2, 5, after=first)
    with pytest.raises(TypeError, match="after must be the whole `Packets`"):
        link.sample(2, 5, after=first._replace(channel=first.channel[:, :3]))
