"""The Lightning module: a step on fresh packets, and the choice of the best step by counted errors."""

import copy
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchbidir.tuning.data import Data
from torchbidir.tuning.objective import Pass, combine, differentiate, pilots_at, trainable
from torchbidir.tuning.report import Report
from torchbidir.tuning.scores import Scores, score

KEPT = ("initial", "best", "history", "skipped", "wary_until")
"""The attributes that a checkpoint holds."""

# Where the recursion is chaotic, a long gradient is huge and points anywhere, which clipping cannot mend.
# One through a few symbols still points the right way.
_EXPLOSION, _SHORT, _WARY_STEPS = 30.0, 25, 8


class Tuner(LightningModule):
    """Adam on the logarithm of the objective, so that one learning rate and one clip suit any BER.

    Attributes:
        latest: What the last step measured, by name.
        history: The step and the objective, on counted BER, of each validation.
        initial, best: The receiver's `state_dict` at the start, and at the lowest of them.
        skipped: Steps left out because the gradient was not finite.
        wary_until: The step until which backpropagation is cut short, because a gradient exploded.
    """

    def __init__(self, receiver: nn.Module, data: Data) -> None:
        super().__init__()
        self.data, self.settings = data, data.settings
        self.receiver = (receiver.double() if self.settings.precision == 64 else receiver).train()
        self.initial = copy.deepcopy(receiver.state_dict())
        self.latest: dict[str, float] = {}
        self.history: list[tuple[int, float]] = []
        self.best: dict[str, Tensor] = {}
        self.skipped = self.wary_until = 0

    def train_dataloader(self) -> range:
        # Packets follow from `global_step`, so a resumed run has no loader's position to restore.
        return range(self.settings.max_steps + 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A short memory of squared gradients: they shrink a hundredfold on the way from a poor start.
        return torch.optim.Adam(trainable(self.receiver), betas=(0.8, 0.95))

    def training_step(self, *_: Any) -> Tensor:
        batch = self.data.training(self.global_step, self.global_rank, self.device)
        pilots = pilots_at(self.global_step, self.data)
        truncate = self.settings.truncate or self.data.symbols
        wary = self.global_step < self.wary_until
        result = differentiate(
            self.receiver.train(), batch, self.data, pilots, min(truncate, _SHORT) if wary else truncate
        )
        exploded = not wary and truncate > _SHORT and _exploded(result)
        if exploded:
            result = differentiate(self.receiver, batch, self.data, pilots, _SHORT)
        measured = torch.stack([result.loss, result.diverged, result.loss.new_full((), exploded)])
        loss, diverged, explosions = self.trainer.strategy.reduce(measured).tolist()
        if explosions:
            self.wary_until = self.global_step + _WARY_STEPS
        self.latest = {
            "loss": loss,
            "diverged_share": diverged,
            "true_symbols": pilots,
            "cut_short": wary or explosions,
        }
        # The gradient is already known. This sum has it too, and hands it to Lightning to average and clip.
        pairs = zip(trainable(self.receiver), result.gradients, strict=True)
        return torch.stack([(value * slope).sum().double() for value, slope in pairs]).sum() / (loss or 1)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [value.grad for value in trainable(self.receiver) if value.grad is not None]
        norm = nn.utils.get_total_norm(gradients).item()
        if not math.isfinite(norm + self.latest["loss"]):
            self.skipped += 1
            optimizer.zero_grad()
        # Nothing depends on max_steps, so a run that is extended equals one that was long from the start.
        rate = self.settings.learning_rate / (1 + self.global_step / self.settings.decay_steps)
        optimizer.param_groups[0]["lr"] = rate
        self.latest |= {"gradient_norm": norm, "learning_rate": rate, "skipped_steps": self.skipped}

    def validate(self) -> Scores:
        """Count the errors on the validation packets, and keep the receiver if it is the best so far."""
        (scores,) = self._score([self.receiver], "validation")
        value = combine(scores.ber, self.data, scores.bits * self.data.sizes["validation"]).item()
        if all(value < earlier for _, earlier in self.history):
            self.best = copy.deepcopy(self.receiver.state_dict())
        self.history.append((self.global_step, value))
        return scores

    def test(self) -> Report:
        """Compare the receiver as it began with its best step, on packets that neither has seen."""
        self.zero_grad()
        before, after = copy.deepcopy(self.receiver), copy.deepcopy(self.receiver)
        before.load_state_dict(self.initial)
        after.load_state_dict(self.best)
        old, new = self._score([before, after], "test")
        return Report(after, self.data.conditions, old, new, self.history, self.skipped)

    def _score(self, receivers: list[nn.Module], split: str) -> list[Scores]:
        """Count with all processes. Each gets the whole result."""
        strategy = self.trainer.strategy
        return score(
            [receiver.to(strategy.root_device) for receiver in receivers],
            self.data,
            split,
            strategy.root_device,
            rank=self.global_rank,
            processes=self.trainer.world_size,
            add_up=lambda counts: strategy.reduce(counts, reduce_op="sum"),
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {name: getattr(self, name) for name in KEPT}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name in KEPT:
            setattr(self, name, checkpoint[name])


def _exploded(result: Pass) -> bool:
    return not nn.utils.get_total_norm(result.gradients) <= _EXPLOSION * result.loss
