"""One training stage as a Lightning module.

Every process holds all the hours and takes its share of each batch. Batches and noise depend on the seed and
the batch's number alone, so a run is the same whether it is resumed or not.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from diffopf.checks.devices import HOST
from diffopf.errors import SolverError
from diffopf.learn.data.batches import CHUNK, Hours
from diffopf.learn.dispatcher import Dispatcher
from diffopf.learn.policies.parts import Gain
from diffopf.learn.policies.policy import Policy, parts_of
from diffopf.learn.scores import score
from diffopf.learn.training import first_version
from diffopf.learn.training.stage import Stage
from diffopf.study import Study

MONITORED = "validation_loss"
# The weights that are validated and kept are a running average over about this many steps.
_AVERAGED_STEPS = 40
# Torch keeps 32 bits of a seed. Multiples of this, 2^32 over the golden ratio, lie far apart within them.
_SEED_STRIDE = 0x9E3779B9
# The levels of headroom and requirements have whole units to travel, a forecaster's weights hundredths.
_HOLDING_RATE = 30
_HALF = (torch.bfloat16, torch.float16)


@contextmanager
def _without_half_default() -> Iterator[None]:
    """A "true" half precision becomes torch's default, which only the forecaster should see."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32 if default in _HALF else default)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


class StageModule(lightning.LightningModule):
    """``policy`` takes the steps, ``average`` follows it, and ``best`` is the best average so far."""

    # Buffers, because only the state dict comes back from a forked process.
    skipped: Tensor  # solves that found no dispatch
    validated_step: Tensor  # the optimizer's steps before the latest validation
    losses: Tensor  # [2], the first and the best on the validation days

    def __init__(
        self, policy: Policy, study: Study, stage: Stage, subsets: tuple[Hours, Hours], top: Tensor
    ) -> None:
        super().__init__()
        self.policy = policy.train()
        self.average = copy.deepcopy(policy).requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        for holding in parts_of(policy).holdings.values():
            holding.is_on.fill_(True)  # the average follows after the first step
        self.study, self.stage = study, stage
        self.training_hours, self.validation_hours = subsets
        self.batch_size = self.training_hours.members_in(stage.batch_size)
        self.chunk = self.validation_hours.members_in(CHUNK)
        # Both parts of the loss are shares of the fleet: of its power, and of the cost of losing all of it.
        self.power_unit = top.mean().item() or 1.0
        self.cost_unit = (top * torch.from_numpy(study.farms.tier_price[:, -1])).sum().item() or 1.0
        if stage.cost_weight:
            two_stage = parts_of(policy).origin.two_stage
            self.smooth = Dispatcher(study, stage.smoothing, "status", two_stage)
            self.exact = Dispatcher(study, 0.0, "status", two_stage)
        self.validated: list[Tensor] = []
        self.solvable: Tensor | None = None  # [N] bool, the validation hours that count
        self.register_buffer("skipped", torch.tensor(0, device=HOST))
        self.register_buffer("validated_step", torch.tensor(0, device=HOST))
        self.register_buffer("losses", torch.tensor([math.nan, math.inf], dtype=torch.float64, device=HOST))

    @property
    def best_loss(self) -> float:
        return self.losses[1].item()

    def result(self) -> Policy:
        """The best policy, on the CPU and ready to be trained further."""
        for weight, trained in zip(self.best.parameters(), self.policy.parameters(), strict=True):
            weight.requires_grad_(trained.requires_grad)
        parts = parts_of(self.best.cpu())
        held: dict[str, Any] = {
            name: part.requires_grad_(False) if part.is_on else None for name, part in parts.holdings.items()
        }
        return Policy(replace(parts, **held, gains=(*parts.gains, self._gain())))

    def _gain(self) -> Gain:
        stage, unit = self.stage, self.power_unit
        if stage.cost_weight:
            return Gain(stage.name, f"{stage.objective.label} ($/h)", *self.losses.tolist())
        if stage.score == "mse":
            return Gain(stage.name, "RMSE (MW)", *(unit * self.losses.sqrt()).tolist())
        return Gain(stage.name, f"{stage.score} score (MW)", *(unit * self.losses).tolist())

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Half precision is for the forecaster that takes the steps.

        It would round the scaler and the risk settings, and stall the running average.
        """
        if kwargs.get("dtype") in _HALF and self.policy.forecaster is not None:
            self.policy.forecaster.to(kwargs.pop("dtype"))
        return super().to(*args, **kwargs)

    def train_dataloader(self) -> DataLoader:
        return _steps(len(self.training_hours), self.batch_size)

    def val_dataloader(self) -> DataLoader:
        return _steps(len(self.validation_hours), self.chunk)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parts, rate = parts_of(self.policy), self.stage.learning_rate
        assert parts.forecaster is not None
        groups: list[dict] = [{"params": [w for w in parts.forecaster.parameters() if w.requires_grad]}]
        for holding in parts.holdings.values():
            if holding.level.requires_grad:
                groups += [group | {"weight_decay": 0.0} for group in holding.groups(_HOLDING_RATE * rate)]
        return torch.optim.AdamW(groups, rate, weight_decay=self.stage.weight_decay)

    def on_train_epoch_start(self) -> None:
        shuffler = np.random.default_rng([self.stage.seed, self.current_epoch])
        self.order = shuffler.permutation(len(self.training_hours))
        if self.current_epoch + 1 == self.trainer.max_epochs and self.trainer.check_val_every_n_epoch:
            self.trainer.check_val_every_n_epoch = 1  # or the last epochs could never be kept

    def on_train_batch_start(self, *_: Any) -> None:
        self.steps_before = self.global_step

    def training_step(self, _: Any, step: int) -> Tensor:
        size = self.batch_size
        hours = self._share(self.training_hours, self.order[step * size : (step + 1) * size])
        count = min(size, len(self.order) - step * size)
        number = self.current_epoch * math.ceil(len(self.order) / size) + step
        torch.manual_seed((int(self.stage.seed) * _SEED_STRIDE + number) % 2**32)
        scenarios = self._forecast(self.policy, hours)
        values = [self._score(scenarios, hours)]
        if self.stage.cost_weight:
            values += self._cost(self.smooth, self.policy, scenarios, hours)
        scores, *rest = self._gathered(torch.stack(values, 1), count).T
        loss = (1 - self.stage.cost_weight) * scores.mean()
        if rest:
            costs = rest[0][rest[1] > 0]
            self.skipped += count - len(costs)
            if len(costs):
                loss = loss + self.stage.cost_weight * self.stage.objective(costs) / self.cost_unit
        self.log("training_loss", loss.detach(), on_step=False, on_epoch=True, batch_size=count)
        # Each process has the gradient of its own hours, and DDP averages where it should add.
        return loss * self.trainer.world_size

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step == self.steps_before:  # gradients are being accumulated
            return
        # Early on, the average is over all steps so far.
        rate = 1 / min(self.global_step, _AVERAGED_STEPS)
        with torch.no_grad():
            for mean, weight in zip(self.average.parameters(), self.policy.parameters(), strict=True):
                if weight.requires_grad:
                    mean.lerp_(weight.to(mean.dtype), rate)
            for copied, buffer in zip(self.average.buffers(), self.policy.buffers(), strict=True):
                # A buffer that half precision has only rounded keeps its digits.
                copied.copy_(torch.where(copied.to(buffer.dtype) == buffer, copied, buffer))

    @_without_half_default()
    def validation_step(self, _: Any, step: int) -> None:
        rows = np.arange(len(self.validation_hours))[step * self.chunk : (step + 1) * self.chunk]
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
        self.validated_step.fill_(self.global_step)
        if not self.global_step:
            self.losses[0] = loss
        if loss < self.best_loss:
            self.losses[1] = loss
            self.best.load_state_dict(self.average.state_dict())
        self.log(MONITORED, values.new_tensor(loss))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        solvable = None if self.solvable is None else self.solvable.cpu()
        ended = self.trainer.should_stop or self.current_epoch + 1 >= self.stage.epochs
        checkpoint["diffopf"] = {"solvable": solvable, "ended": bool(ended)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        first_version.upgrade(checkpoint)
        self.solvable = checkpoint["diffopf"]["solvable"]

    def _validation_cost(self, costs: Tensor, solved: Tensor) -> float:
        """In $/h. Every epoch is judged on the same hours: those that the first one could dispatch."""
        if self.solvable is None:
            self.solvable = solved > 0
            if not self.solvable.any():  # raises with the cause
                hours = self.validation_hours[:1].to(self.device)
                scenarios = self._forecast(self.average, hours)
                self._cost(
                    Dispatcher(self.study, two_stage=self.exact.two_stage), self.average, scenarios, hours
                )
            self.skipped += int((~self.solvable).sum())
        solvable = self.solvable.to(costs.device)
        return self.stage.objective(costs[solvable]).item() if solved[solvable].all() else math.inf

    def _forecast(self, policy: Policy, hours: Hours) -> Tensor:
        scenarios = parts_of(policy).scenarios(self.study, hours)
        if not scenarios.isfinite().all():
            raise SolverError(
                f"The forecaster gave NaN or infinity in step {self.global_step}. Lower learning_rate."
            )
        return scenarios

    def _score(self, scenarios: Tensor, hours: Hours) -> Tensor:
        stage, scenarios, actual = self.stage, scenarios / self.power_unit, hours.actual / self.power_unit
        scores = hours.means(score(stage.score, scenarios, actual, stage.quantile))
        if hours.lengths is None or scenarios.shape[1] == 1:
            return scores
        # Scores of single hours cannot see their correlation. The day's mean and its hourly changes can.
        before = np.arange(len(actual)) - (hours.place > 0)
        changes = hours.means(score(stage.score, scenarios - scenarios[before], actual - actual[before]))
        return (scores + changes + score(stage.score, hours.means(scenarios), hours.means(actual))) / 3

    @_without_half_default()
    def _cost(self, dispatcher: Dispatcher, policy: Policy, scenarios: Tensor, hours: Hours) -> list[Tensor]:
        """The realized cost [B] above the hours' floor, and 1 where the member was solved."""
        realized = dispatcher.run(hours, scenarios, parts_of(policy).settings(self.study, hours, scenarios))
        return [hours.means(realized.cost), hours.means(realized.ok.double())]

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


def _steps(count: int, size: int) -> DataLoader:
    return DataLoader(range(math.ceil(count / size)), batch_size=None)  # type: ignore[arg-type]
