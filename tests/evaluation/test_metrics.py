import math

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torchbidir as tb

METRICS = [tb.ber, tb.soft_ber, tb.cross_entropy]


def draw(*shape):
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(shape, generator=generator, dtype=torch.float64).sign()
    return data + torch.randn(shape, generator=generator, dtype=torch.float64), data


@pytest.mark.parametrize("shape", [(5, 40), (5, 40, 2)])
def test_values_equal_their_definitions(shape):
    soft, data = draw(*shape)
    products = (soft * data).flatten().tolist()
    assert tb.ber(soft, data).item() == pytest.approx(sum(p < 0 for p in products) / len(products))
    sigmoids = [1 / (1 + math.exp(p / 0.7)) for p in products]
    assert tb.soft_ber(soft, data, temperature=0.7).item() == pytest.approx(sum(sigmoids) / len(products))
    assert torch.allclose(
        tb.cross_entropy(soft, data), binary_cross_entropy_with_logits(soft, (data + 1) / 2)
    )
    assert torch.allclose(tb.soft_ber(soft, data, temperature=1e-9), tb.ber(soft, data))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("shape", [(5, 40), (2, 2, 2), (5, 40, 2)])
def test_mask_and_window_equal_slicing(metric, shape):
    soft, data = draw(*shape)
    stop = shape[1] * 3 // 4 + 1
    expected = metric(soft[:, 1:stop], data[:, 1:stop])
    soft[:, 0] = math.nan
    mask = (torch.arange(shape[1]) >= 1) & (torch.arange(shape[1]) < stop)
    assert torch.allclose(metric(soft, data, start=1, stop=stop), expected)
    assert torch.allclose(metric(soft, data, mask), expected)
    assert torch.allclose(metric(soft, data, mask.expand(shape[:2])), expected)
    each = metric(soft, data, mask, per_packet=True)
    assert torch.allclose(each[1], metric(soft[1:2], data[1:2], mask))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int8])
def test_bits_as_0_and_1_are_refused_or_else_give_nan(metric, dtype):
    bits = torch.tensor([[0, 1, 1, 0]], dtype=dtype)
    signs = 1 - 2 * bits
    for soft, data, name in (bits, bits, "data"), (signs, bits, "data"), (bits, signs, "soft"):
        with pytest.raises(ValueError, match=f"^{name} .* 1 - 2 \\* bits"):
            metric(soft, data)
        assert torch.vmap(metric)(soft[None], data[None]).isnan()
    assert torch.vmap(metric)(signs[None], signs[None]) == metric(signs, signs)
    assert metric(0 * signs, signs, bits == 1).isfinite()


@pytest.mark.parametrize("loss", METRICS[1:])
@pytest.mark.parametrize("unknown", [0, math.nan])
def test_what_the_mask_leaves_out_changes_neither_loss_nor_gradient(loss, unknown):
    soft, data = draw(3, 10)
    soft[0], data[0] = math.nan, unknown
    mask = (torch.arange(3) > 0)[:, None].expand(3, 10)
    masked, sliced = loss(soft.requires_grad_(), data, mask), loss(soft[1:], data[1:])
    torch.testing.assert_close(masked, sliced)
    torch.testing.assert_close(*(torch.autograd.grad(value, soft) for value in (masked, sliced)))


def test_a_tie_decides_plus_one():
    assert tb.ber(torch.zeros(1, 4), torch.tensor([[1, 1, 1, -1]])) == 0.25


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize(("metric", "cost"), [(tb.ber, 1), (tb.soft_ber, 1), (tb.cross_entropy, math.inf)])
def test_a_diverged_packet_is_counted_and_spares_the_others(metric, cost, bad):
    soft, data = draw(3, 10)
    clean = metric(soft, data, per_packet=True)
    soft[1] = bad
    each = metric(soft.requires_grad_(), data, per_packet=True)
    assert each.tolist() == [clean[0], cost, clean[2]]
    if metric is not tb.ber:
        each.sum().backward()
        assert soft.grad.isfinite().all() and soft.grad[0].ne(0).all()


@pytest.mark.parametrize("loss", METRICS[1:])
def test_gradients(loss):
    soft, data = draw(2, 5)
    assert torch.autograd.gradcheck(lambda soft: loss(soft, data, data > 0), soft.requires_grad_())


@pytest.mark.parametrize("metric", METRICS)
def test_no_value_is_read_on_the_host(metric):
    soft = torch.empty(3, 9, device="meta")
    assert metric(soft, soft, soft > 0, start=2).device.type == "meta"


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_counts_exactly(dtype):
    soft = torch.ones(1, 100_000, dtype=dtype)
    assert tb.cross_entropy(soft, soft).item() == pytest.approx(math.log1p(math.exp(-1)))
    assert tb.ber(soft, -soft, soft > 0) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"soft": [1.0]}, "soft must be a torch.Tensor"),
        ({"soft": torch.ones(4)}, r"soft must be \[B,T\]"),
        ({"soft": torch.ones(2, 0)}, "not empty"),
        ({"data": torch.ones(2, 3)}, "data must have the shape of soft"),
        ({"data": torch.ones(2, 4, dtype=torch.bool)}, "data must be real and signed"),
        ({"data": torch.ones(2, 4, dtype=torch.complex64)}, "data must be real and signed"),
        ({"data": torch.ones(2, 4, device="meta")}, "data must be on the device"),
        ({"mask": torch.ones(4)}, "mask must be a tensor of torch.bool"),
        ({"mask": torch.ones(2, dtype=torch.bool)}, r"mask must be \[T\]"),
        ({"start": 4}, "start must be an integer from 0 to 3"),
        ({"stop": 5}, "stop must be an integer from 1 to 4"),
        ({"temperature": 0}, "temperature must be above 0"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.soft_ber(**{"soft": torch.ones(2, 4), "data": torch.ones(2, 4), **change})
