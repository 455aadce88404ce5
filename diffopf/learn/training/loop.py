"""Running a training stage under Lightning, or what is left of it."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from tqdm import tqdm

from diffopf.checks.devices import host_by_default
from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.learn.dispatcher import warn_of_skipped
from diffopf.learn.policies.policy import Policy
from diffopf.learn.training.module import MONITORED, StageModule
from diffopf.learn.training.runs import saved_state
from diffopf.learn.training.stage import Stage

_GRADIENT_LIMIT = 1.0
_BY_DESIGN = "does not have many workers|exists and is not empty|dirpath has changed|sync_dist=True|LeafSpec"


def is_main_process() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


class _Progress(lightning.Callback):
    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc=f"Training on the {self.stage.name}",
            total=self.stage.epochs * int(trainer.num_training_batches),
            initial=trainer.current_epoch * int(trainer.num_training_batches),
            unit="step",
            mininterval=0.1 if sys.stderr.isatty() else 10,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        unit = "$/h" if self.stage.cost_weight else self.stage.score
        self.bar.set_postfix_str(f"best validation {module.best_loss:.6g} {unit}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        self.bar.total = self.bar.n  # early stopping is an end, too
        self.bar.close()


def fit(module: StageModule, folder: Path | None, progress: bool, trainer_options: dict[str, Any]) -> Policy:
    """Run the module's stage, or what is left of it in ``folder``, and return its best policy."""
    stage = module.stage
    last, saved = saved_state(folder, stage)
    # Asking for a GPU's random state would initialize CUDA, after which no process can be forked.
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    placement = host_by_default() if trainer_options.get("accelerator") == "cpu" else nullcontext()
    with _quiet(), torch.random.fork_rng(devices=devices), placement:
        trainer = _trainer(stage, folder, progress, trainer_options)
        if saved is not None and saved["diffopf"]["ended"]:
            module.load_state_dict(saved["state_dict"])
        else:
            on_interrupt = signal.getsignal(signal.SIGINT)
            try:
                trainer.fit(module, ckpt_path=last, weights_only=True)
            except SIGTERMException:  # as it is, it would end the process with the status of a success
                raise SystemExit(128 + signal.SIGTERM) from None
            except SystemExit as stop:
                if not isinstance(stop.__context__, KeyboardInterrupt):
                    raise
                # Lightning turns Ctrl-C into exit(1), and ignores the key from then on.
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt("" if folder is None else "Repeat the run to resume it.") from None
    warn_of_skipped(int(module.skipped))
    if not module.validated_step:
        warn(
            f"Training on the {stage.name} ended before any validation, so it kept its starting weights. "
            "Let trainer_options allow a whole epoch and its validation."
        )
    return module.result()


def _trainer(stage: Stage, folder: Path | None, progress: bool, extra: dict[str, Any]) -> lightning.Trainer:
    callbacks: list[lightning.Callback] = [
        EarlyStopping(MONITORED, patience=stage.patience, check_finite=False, check_on_train_epoch_end=False)
    ]
    if progress:
        callbacks.append(_Progress(stage))
    if folder is not None:
        callbacks.append(
            ModelCheckpoint(
                folder / stage.name, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        )
    own = extra.get("callbacks") or []
    callbacks += [own] if isinstance(own, lightning.Callback) else own
    settings = {
        # For a number of devices of no named kind. Apple's GPUs, which Lightning would pick, have no float64.
        "accelerator": "cuda" if CUDAAccelerator.is_available() else "cpu",
        "devices": 1,
        "max_epochs": stage.epochs,
        "gradient_clip_val": _GRADIENT_LIMIT,
        # A full validation before the first step makes the starting weights a candidate.
        "num_sanity_val_steps": -1,
        "use_distributed_sampler": False,
        "logger": folder is not None and CSVLogger(folder, stage.name),
        "log_every_n_steps": 1,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        **extra,
        "callbacks": callbacks,
    }
    try:
        return lightning.Trainer(**settings)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"Lightning cannot use {extra}: {error}") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on things that are so by design."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*({_BY_DESIGN})")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
