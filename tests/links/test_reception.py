"""Every receiver works on the relay link and with multipath."""

from dataclasses import replace

import pytest
import torch

import torchbidir as tb
from torchbidir.evaluation.reception import link_for, receive
from torchbidir.paper.contenders import MATCHED, contenders

RECEIVERS = {**contenders(), "coherent MMSE": tb.KnownChannelMMSE(coherent=True)}


def ber(receiver, link):
    packets = link_for(receiver, link).sample(64, symbols=300, seed=0)
    with torch.no_grad():
        return tb.ber(receive(receiver, packets, 200).soft, packets.data, start=200).item()


@pytest.mark.parametrize("link", [tb.RelayUplink(), tb.Uplink(paths=3)], ids=["relay", "multipath"])
@pytest.mark.parametrize("name", RECEIVERS)
def test_it_detects_the_data_and_adaptation_beats_the_matched_filter(link, name):
    link = replace(link, users=4, snr_db=25, fading_rate=0.0002)
    receiver = RECEIVERS[name].replace(engine="reference")
    if name == MATCHED:
        assert ber(receiver, link) < 0.25
    else:
        assert ber(receiver, link) < 0.5 * ber(RECEIVERS[MATCHED], link)
