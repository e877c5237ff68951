"""What goes on around the steps: validation, checkpoints, TensorBoard and the progress bar."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from torchbidir.tuning.board import Board
from torchbidir.tuning.folder import CHECKPOINT, begin, write_results
from torchbidir.tuning.module import Tuner
from torchbidir.tuning.report import Report
from torchbidir.tuning.scores import Scores


class Monitor(Callback):
    """Every process validates; the first alone draws and writes. With no `folder` nothing is written."""

    def __init__(self, tuner: Tuner, configuration: Mapping[str, Any], folder: Path | None) -> None:
        self.tuner, self.configuration, self.folder = tuner, configuration, folder
        self.board: Board | None = None
        self.bar = tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        tuner, fresh = self.tuner, not self.tuner.history
        # A receiver that does not suit the packets fails here, before an earlier run is replaced.
        scores = tuner.validate() if fresh else None
        self._open(trainer, fresh)
        if scores is not None:
            if self.board is not None:
                self.board.training(0, {}, tuner.receiver)
            self._keep(trainer, scores)
        shown = trainer.is_global_zero and tuner.settings.enable_progress_bar
        self.bar = tqdm(
            desc="tuning",
            initial=trainer.global_step,
            total=trainer.max_steps,
            unit="step",
            disable=not shown,
            delay=1e-3,  # The first step may print that it is compiling.
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        tuner, step = self.tuner, trainer.global_step
        if self.board is not None:
            self.board.training(step, tuner.latest, tuner.receiver)
        if step % tuner.settings.val_check_interval == 0 or step == trainer.max_steps:
            self._keep(trainer, tuner.validate())
        self.bar.set_postfix(
            loss=tuner.latest["loss"],
            validation=tuner.history[-1][1],
            diverged=f"{tuner.latest['diverged_share']:.1%}",
            refresh=False,
        )
        self.bar.update()

    def finish(self, trainer: Trainer, report: Report) -> None:
        """Write the results. A run that resumed after its last step has opened nothing yet."""
        self._open(trainer, fresh=False)
        if self.board is not None:
            write_results(self.board.folder, self.configuration, report)
            self.board.test(trainer.global_step, report)

    def close(self) -> None:
        self.bar.close()

    def _open(self, trainer: Trainer, fresh: bool) -> None:
        if trainer.is_global_zero and self.folder is not None and self.board is None:
            begin(self.folder, self.configuration, fresh)
            self.board = Board(self.folder, self.configuration, 0 if fresh else trainer.global_step + 1)

    def _keep(self, trainer: Trainer, scores: Scores) -> None:
        if self.board is not None:
            self.board.validation(*self.tuner.history[-1], self.tuner.data.conditions, scores)
        if self.folder is not None:
            trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)
