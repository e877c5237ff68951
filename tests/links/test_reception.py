"""Every receiver works on the relay link and with multipath."""

from functools import cache

import pytest
import torch

import torchbidir as tb
from torchbidir.evaluation.reception import link_for, receive
from torchbidir.paper.contenders import MATCHED, contenders

RECEIVERS = {**contenders(), "coherent MMSE": tb.KnownChannelMMSE(coherent=True)}


@cache
def ber(name, link):
    receiver = RECEIVERS[name].replace(engine="reference")
    packets = link_for(receiver, link).sample(64, symbols=200, seed=0)
    with torch.no_grad():
        return tb.ber(receive(receiver, packets, 150).soft, packets.data, start=150).item()


@pytest.mark.parametrize("link", [tb.RelayUplink(), tb.Uplink(paths=3)], ids=["relay", "multipath"])
@pytest.mark.parametrize("name", RECEIVERS)
def test_it_detects_the_data_and_adaptation_beats_the_matched_filter(link, name):
    link = link.replace(users=4, snr_db=25, fading_rate=0.0002)
    assert ber(name, link) < (0.25 if name == MATCHED else 0.5 * ber(MATCHED, link))
