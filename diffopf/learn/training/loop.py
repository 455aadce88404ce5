"""One training stage under Lightning. Only this module imports it.

Every process holds all the hours and takes its share of each batch. Batches and noise depend on the seed and
the step alone, so a run is the same whether it is resumed or not, and on any number of processes.
"""

import copy
import logging
import math
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from diffopf.errors import InputError, SolverError
from diffopf.learn.data.history import Hours
from diffopf.learn.policies.policy import CHUNK, Policy, layer_of, solve_hours, warn_of_skipped
from diffopf.learn.scores import blend, score
from diffopf.learn.training.plan import Stage
from diffopf.study import Study

# The weights that are validated and kept are a running average over about this many steps.
_AVERAGED_STEPS = 40
_MONITORED = "validation_loss"
_GRADIENT_LIMIT = 1.0


def is_main_process() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


class StageModule(lightning.LightningModule):
    def __init__(
        self, policy: Policy, study: Study, stage: Stage, periods: tuple[Hours, Hours], top: Tensor
    ) -> None:
        super().__init__()
        self.policy = policy.train()
        self.average = copy.deepcopy(policy).requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        self.best_loss = math.inf
        self.study, self.stage = study, stage
        self.training_hours, self.validation_hours = periods
        # Both parts of the loss are shares of the fleet: of its power, and of the cost of losing all of it.
        self.power_unit = top.mean().item() or 1.0
        self.cost_unit = (top * torch.from_numpy(study.farms.tier_price[:, -1])).sum().item() or 1.0
        if stage.cost_weight:
            self.layer = layer_of(study, stage.smoothing, "status")
            self.exact = layer_of(study, 0.0, "status")
        self.validated: list[Tensor] = []
        self.solvable: Tensor | None = None  # [N] bool, the validation hours that count
        self.skipped = 0

    def train_dataloader(self) -> DataLoader:
        return _steps(len(self.training_hours), self.stage.batch_size)

    def val_dataloader(self) -> DataLoader:
        return _steps(len(self.validation_hours), CHUNK)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights = [weight for weight in self.policy.parameters() if weight.requires_grad]
        return torch.optim.AdamW(weights, self.stage.learning_rate, weight_decay=self.stage.weight_decay)

    def on_train_epoch_start(self) -> None:
        shuffler = np.random.default_rng([self.stage.seed, self.current_epoch])
        self.order = shuffler.permutation(len(self.training_hours))

    def training_step(self, _: Any, step: int) -> Tensor:
        size = self.stage.batch_size
        hours = self._share(self.training_hours, self.order[step * size : (step + 1) * size])
        count = min(size, len(self.order) - step * size)
        torch.manual_seed(self.stage.seed << 32 | self.global_step)
        scenarios = self._forecast(self.policy, hours)
        values = [self._score(scenarios, hours)]
        if self.stage.cost_weight:
            values += self._cost(self.layer, self.policy, scenarios, hours)
        scores, *rest = self._gathered(torch.stack(values, 1), count).T
        loss = (1 - self.stage.cost_weight) * scores.mean()
        if rest:
            costs = rest[0][rest[1] > 0]
            self.skipped += count - len(costs)
            if len(costs):
                loss = loss + self.stage.cost_weight * self._blend(costs) / self.cost_unit
        self.log("training_loss", loss.detach(), on_step=False, on_epoch=True, batch_size=count)
        # Each process has the gradient of its own hours, and DDP averages where it should add.
        return loss * self.trainer.world_size

    def on_train_batch_end(self, *_: Any) -> None:
        # Early on, the average is over all steps so far.
        rate = 1 / min(self.global_step, _AVERAGED_STEPS)
        with torch.no_grad():
            for mean, weight in zip(self.average.parameters(), self.policy.parameters(), strict=True):
                mean.lerp_(weight, rate)
            for copied, buffer in zip(self.average.buffers(), self.policy.buffers(), strict=True):
                copied.copy_(buffer)

    def validation_step(self, _: Any, step: int) -> None:
        rows = np.arange(len(self.validation_hours))[step * CHUNK : (step + 1) * CHUNK]
        hours = self._share(self.validation_hours, rows)
        torch.manual_seed(step)  # for a user's module that samples in evaluation too
        scenarios = self._forecast(self.average, hours)
        if self.stage.cost_weight:
            values = self._cost(self.exact, self.average, scenarios, hours)
        else:
            values = [self._score(scenarios, hours)]
        self.validated.append(self._gathered(torch.stack(values, 1), len(rows)))

    def on_validation_epoch_end(self) -> None:
        values, self.validated = torch.cat(self.validated), []
        loss = self._validation_cost(*values.T) if self.stage.cost_weight else values.mean().item()
        if loss < self.best_loss:
            self.best_loss = loss
            self.best.load_state_dict(self.average.state_dict())
        self.log(_MONITORED, torch.tensor(loss, dtype=torch.float64))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        solvable = None if self.solvable is None else self.solvable.cpu()
        ended = self.trainer.should_stop or self.current_epoch + 1 >= self.stage.epochs
        checkpoint["diffopf"] = {"best_loss": self.best_loss, "solvable": solvable, "ended": bool(ended)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best_loss, self.solvable = (checkpoint["diffopf"][key] for key in ("best_loss", "solvable"))

    def _validation_cost(self, costs: Tensor, solved: Tensor) -> float:
        """In $/h. Every epoch is judged on the same hours: those that the first one could dispatch."""
        if self.solvable is None:
            self.solvable = solved > 0
            if not self.solvable.any():  # raises with the cause
                hours = self.validation_hours[:1].to(self.device)
                scenarios = self._forecast(self.average, hours)
                options = self.average._call_options(scenarios, hours)
                solve_hours(layer_of(self.study), hours, scenarios, options)
            self.skipped += int((~self.solvable).sum())
        solvable = self.solvable.to(costs.device)
        return self._blend(costs[solvable]).item() if solved[solvable].all() else math.inf

    def _forecast(self, policy: Policy, hours: Hours) -> Tensor:
        scenarios = policy._scenarios(self.study, hours)
        if not scenarios.isfinite().all():
            raise SolverError(
                f"The forecaster gave NaN or infinity in step {self.global_step}. Lower learning_rate."
            )
        return scenarios

    def _score(self, scenarios: Tensor, hours: Hours) -> Tensor:
        unit = self.power_unit
        return score(self.stage.score, scenarios / unit, hours.actual / unit, self.stage.quantile)

    def _cost(self, layer: Any, policy: Policy, scenarios: Tensor, hours: Hours) -> list[Tensor]:
        """The realized cost [B] above the hours' floor, and 1 where the hour was solved."""
        out = layer(scenarios, load=hours.load, **policy._call_options(scenarios, hours))
        return [out.realized_cost(hours.actual) - hours.floor, out.ok.double()]

    def _blend(self, costs: Tensor) -> Tensor:
        return blend(costs, self.stage.tail_weight, self.stage.tail_level)

    def _share(self, hours: Hours, rows: np.ndarray) -> Hours:
        """This process's part of ``rows``, which are padded so that all parts have one size."""
        processes = self.trainer.world_size
        parts = np.resize(rows, (processes, math.ceil(len(rows) / processes)))
        return hours[parts[self.global_rank]].to(self.device)

    def _gathered(self, values: Tensor, count: int) -> Tensor:
        """All processes' ``values`` without the padding; only this one's carry a gradient."""
        if self.trainer.world_size == 1:
            return values
        parts = [torch.empty_like(values) for _ in range(self.trainer.world_size)]
        torch.distributed.all_gather(parts, values.detach().contiguous())
        parts[self.global_rank] = values
        return torch.cat(parts)[:count]


class _Progress(lightning.Callback):
    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc=f"Training on the {self.stage.name}",
            total=self.stage.epochs * int(trainer.num_training_batches),
            initial=trainer.global_step,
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


def fit(
    policy: Policy,
    study: Study,
    stage: Stage,
    periods: tuple[Hours, Hours],
    top: Tensor,
    folder: Path | None,
    progress: bool,
    trainer_options: dict[str, Any],
) -> Policy:
    """Run ``stage``, or what is left of it in ``folder``, and return its best policy on the CPU."""
    module = StageModule(policy, study, stage, periods, top)
    last = None if folder is None else folder / stage.name / "last.ckpt"
    saved = _read_state(last) if last is not None and last.exists() else None
    with _quiet(), torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        trainer = _trainer(stage, folder, progress, trainer_options)
        if saved is not None and saved["diffopf"]["ended"]:
            module.load_state_dict(saved["state_dict"])
        else:
            on_interrupt = signal.getsignal(signal.SIGINT)
            try:
                trainer.fit(module, ckpt_path=last if saved else None, weights_only=True)
            except SIGTERMException:  # as it is, it would end the process with the status of a success
                raise SystemExit(128 + signal.SIGTERM) from None
            except SystemExit as stop:
                if not isinstance(stop.__context__, KeyboardInterrupt):
                    raise
                # Lightning turns Ctrl-C into exit(1), and ignores the key from then on.
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt("" if folder is None else "Repeat the run to resume it.") from None
    warn_of_skipped(module.skipped)
    policy.load_state_dict(module.best.state_dict())
    policy.zero_grad()
    return policy.cpu().eval()


def _trainer(stage: Stage, folder: Path | None, progress: bool, extra: dict[str, Any]) -> lightning.Trainer:
    callbacks: list[lightning.Callback] = [
        EarlyStopping(_MONITORED, patience=stage.patience, check_finite=False, check_on_train_epoch_end=True)
    ]
    if progress:
        callbacks.append(_Progress(stage))
    if folder is not None:
        callbacks.append(
            ModelCheckpoint(
                folder / stage.name, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        )
    settings = {
        # Apple's GPUs, which Lightning would pick, have no float64.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "max_epochs": stage.epochs,
        "gradient_clip_val": _GRADIENT_LIMIT,
        # A full validation before the first step makes the starting weights a candidate.
        "num_sanity_val_steps": -1,
        "use_distributed_sampler": False,
        "logger": folder is not None and CSVLogger(folder, stage.name),
        "log_every_n_steps": 1,
        "enable_checkpointing": folder is not None,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        **extra,
        "callbacks": [*callbacks, *extra.get("callbacks", [])],
    }
    try:
        return lightning.Trainer(**settings)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"Lightning cannot use {extra}: {error}") from None


def _steps(count: int, size: int) -> DataLoader:
    return DataLoader(range(math.ceil(count / size)), batch_size=None)  # type: ignore[arg-type]


def _read_state(path: Path) -> dict[str, Any]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        state["diffopf"]["ended"]
    except Exception:  # torch raises a dozen kinds for foreign or cut-off files
        raise InputError(f"{path} is damaged. Delete it to repeat this stage of the training.") from None
    return state


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on things that are so by design."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            for message in (
                "does not have many workers",
                "exists and is not empty",
                "sync_dist=True",
                "LeafSpec",
            ):
                warnings.filterwarnings("ignore", f".*{message}")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
