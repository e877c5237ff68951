import json
from pathlib import Path

import pytest
import torch
import yaml

import torchbidir as tb
from torchbidir.cli.main import main
from torchbidir.io import presets
from torchbidir.tuning.configuration import flatten

TRAIN = Path(__file__).parents[2] / "train"


@torch.no_grad()
def over_the_bound(name, rate, snr_db, batches):
    errors = torch.zeros(2)
    for seed in range(batches):
        packets = tb.Uplink(fading_rate=rate, snr_db=snr_db).sample(256, symbols=600, seed=4000 + seed)
        mine = tb.preset(name)(packets.received, packets.symbols[:, :150], signature=packets.signature)
        bound = tb.KnownChannelMMSE()(packets.received, channel=packets.channel)
        errors += torch.stack([tb.ber(out.soft, packets.data, start=200) for out in (mine, bound)])
    return errors[0] / errors[1]


@pytest.mark.parametrize(
    ("name", "rate", "snr_db", "batches", "limit"),
    [
        ("fast-fading", 0.001, 15, 3, 1.15),
        ("fast-fading", 0.001, 25, 6, 1.15),
        ("fast-fading", 0.02, 15, 3, 1.15),
        ("fast-fading", 0.02, 25, 1, 1.15),
        ("fast-fading", 0.05, 30, 1, 0.35),
        ("fast-fading", 0.1, 30, 1, 0.35),
        ("low-cost", 0.02, 20, 1, 1.35),
        ("low-cost", 0.1, 30, 1, 0.6),
    ],
)
def test_ber_over_the_known_channel_mmse_receivers(name, rate, snr_db, batches, limit):
    assert over_the_bound(name, rate, snr_db, batches) < limit


@pytest.mark.parametrize("name", presets.PRESETS)
def test_a_preset_came_from_its_configuration(name, capsys):
    assert main(["tune", "--config", str(TRAIN / f"{name}.yaml"), "--print_config"]) == 0
    shipped = json.loads((Path(presets.__file__).with_name("preset_files") / f"{name}.json").read_text())
    configuration = yaml.safe_load(capsys.readouterr().out)
    trained_with = flatten(shipped["notes"]["tuned_with"] | {"version": configuration["version"]})
    assert {key: flatten(configuration)[key] for key in trained_with} == trained_with


@torch.no_grad()
def test_cg_can_stand_in_for_the_rls_of_fast_fading():
    packets, rls = (
        tb.Uplink(fading_rate=0.05, snr_db=30).sample(256, 600, seed=4100),
        tb.preset("fast-fading"),
    )
    exact, iterated = (
        tb.ber(
            r(packets.received, packets.symbols[:, :150], signature=packets.signature).soft,
            packets.data,
            start=200,
        )
        for r in (rls, tb.BidirectionalCG(**rls.settings()))
    )
    assert iterated.item() == pytest.approx(exact.item(), rel=0.05)


def test_each_call_gives_its_own_copy():
    tb.preset("low-cost").requires_grad_(False)
    assert not tb.preset("low-cost").step_size.frozen


def test_a_misspelt_name():
    with pytest.raises(ValueError, match="did you mean 'fast-fading'"):
        tb.preset("fast_fading")
