import numpy as np
import pytest
import scipy.io
import torch

import torchbidir as tb
from tests.tuning.small import nlms, results
from torchbidir.cli.main import main
from torchbidir.tuning.recorded import Recorded
from torchbidir.tuning.settings import Settings

CPU = torch.device("cpu")


def record(path, packets=20, symbols=40, modulation="dbpsk", seed=0, leave_out=None):
    sent = tb.Uplink(modulation=modulation).sample(packets, symbols, seed=seed)
    names = {"received", "symbols", "signature"} - {leave_out}
    arrays = {name: getattr(sent, name).numpy() for name in names}
    scipy.io.savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return sent


def test_the_command_learns_from_a_file_and_notices_another(tmp_path, capsys):
    record(tmp_path / "my data.mat", packets=100, symbols=300)
    run = ["tune", "--out", str(tmp_path / "run")]
    flags = ["--data", str(tmp_path / "my data.mat"), "--receiver.step_size", "0.03", "--max_steps", "10"]
    assert main([*run, *flags]) == 0
    report = results(tmp_path / "run")[1]
    assert report["test_packets"] == 20 and report["test_mean"]["ratio"]["interval"][1] < 0.9
    assert main([*run, "--resume"]) == 0
    assert results(tmp_path / "run")[1] == report
    record(tmp_path / "my data.mat", packets=100, symbols=300, seed=1)
    assert main([*run, "--resume"]) == 2
    assert "the recording's digest was" in capsys.readouterr().err


@pytest.mark.parametrize("modulation", ["dbpsk", "bpsk", "dqpsk"])
def test_the_splits_share_no_packet_and_carry_the_true_bits(tmp_path, modulation):
    sent = record(tmp_path / "a.npz", packets=5, symbols=170, modulation=modulation)
    data = Recorded(
        tb.read_recording(tmp_path / "a.npz"), Settings(symbols=40, pilots=5, devices=2), modulation
    )
    batches = [data.training(0, rank, CPU)[0].packets for rank in (0, 1)]
    batches += [
        data.held_out(split, data.pieces(split)[0], CPU)[0].packets for split in ("validation", "test")
    ]
    assert [len(batch.data) for batch in batches] == [6, 6, 4, 4]
    places = set()
    for batch in batches:
        for received, bits, signature in zip(batch.received, batch.data, batch.signature, strict=True):
            ((packet, first),) = (sent.received[..., 0] == received[0, 0]).nonzero().tolist()
            assert torch.equal(bits[1:], sent.data[packet, first + 1 : first + 40])
            assert torch.equal(signature, sent.signature[packet])
            places.add((packet, first))
    assert len(places) == 20


@pytest.mark.parametrize(
    ("file", "settings", "message"),
    [
        ({"leave_out": "symbols"}, {}, "needs the transmitted symbols"),
        ({"packets": 1}, {}, "cut it finer with --symbols"),
        ({"modulation": "dqpsk"}, {}, "are complex, but the receiver detects dbpsk"),
        ({}, {}, "must be less than the 40 symbols"),
        ({}, {"symbols": 50}, "only 40 known symbols"),
        ({}, {"rates": [0.01]}, "rates and snr_db are for a simulated link"),
    ],
)
def test_recordings_that_cannot_serve(tmp_path, file, settings, message):
    record(tmp_path / "a.npz", **file)
    with pytest.raises(ValueError, match=message):
        tb.tune(nlms(), tb.read_recording(tmp_path / "a.npz"), **settings)
