"""Training a forecaster: first on a statistical score, then on the cost of the dispatch that it leads to."""

import copy
import hashlib
import json
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from diffopf.errors import InputError
from diffopf.io.files import write_atomically
from diffopf.learn.arguments import require_choice, require_whole, require_within
from diffopf.learn.data.columns import columns_of
from diffopf.learn.data.history import History, Hours
from diffopf.learn.foresight import MEASURES, measured
from diffopf.learn.policies.forecasters import PointForecaster, ScenarioForecaster
from diffopf.learn.policies.policy import Origin, Policy, timezone_of
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.scores import SCORES
from diffopf.study import Study

RUN_VERSION = 1


@dataclass(frozen=True)
class Stage:
    """One run of the optimizer. Its loss is (1 - cost_weight) score + cost_weight cost."""

    name: str
    epochs: int
    score: str
    quantile: float
    cost_weight: float
    tail_weight: float
    tail_level: float
    tail_of: str
    smoothing: float
    learning_rate: float
    weight_decay: float
    batch_size: int
    patience: int
    seed: int


def train(
    study: Study,
    model: "str | nn.Module | Policy" = "scenarios",
    *,
    score: str | None = None,
    quantile: float | None = None,
    score_epochs: int | None = None,
    cost_epochs: int = 10,
    cost_weight: float = 1.0,
    tail_weight: float = 0.0,
    tail_level: float = 0.95,
    tail_of: str = "cost",
    options: dict[str, float] | None = None,
    scenario_count: int = 64,
    smoothing: float = 0.0,
    learning_rate: float = 3e-3,
    weight_decay: float = 0.1,
    batch_size: int = 128,
    patience: int = 5,
    split: Any = None,
    hours: int | None = None,
    seed: int = 0,
    folder: str | PathLike[str] | None = None,
    progress: bool = True,
    trainer_options: dict[str, Any] | None = None,
) -> Policy:
    """Fit a forecaster on the training days, and return the policy that was best on the validation days.

    Args:
        model: "point", "scenarios", a module that maps scaled features [B, F] to MW [B, S, K] or [B, K],
            or a policy to go on from. It is copied, not changed.
        score: "mse", "pinball" (at ``quantile``), "crps" or "energy". By default pinball if a quantile is
            given, mse for one scenario, and crps for several.
        score_epochs: the most epochs on the score alone; by default 60, or 0 for a policy.
        cost_epochs: the most epochs through the dispatch layer after that.
        cost_weight: the realized cost's share of the loss in those epochs; the rest is the score.
        tail_weight: the share of that cost taken as its CVaR at ``tail_level`` rather than its mean.
        tail_of: "cost", or "regret" to count each hour's cost from that of perfect foresight.
        options: mu or budget, beta and mean_weight. By default the policy's or the study's, but mu = 1
            for a single scenario.
        scenario_count: S of the built-in "scenarios" model.
        smoothing: the layer's, in MW, while training. Validation is always exact.
        patience: a stage ends after this many epochs without a better validation loss.
        split: the first day of validation and of the test period; by default after 60% and 80% of the days.
        hours: use at most this many hours of each period, for a quick trial.
        folder: where to keep checkpoints, logs and the result, policy.pt. The same call resumes from it.
        trainer_options: further arguments for Lightning's Trainer, such as devices, num_nodes or logger.
    """
    if find_spec("lightning") is None:
        raise InputError("Training needs Lightning. Install it with: pip install 'diffopf[train]'")
    if score_epochs is None:
        score_epochs = 0 if isinstance(model, Policy) else 60
    require_whole(0, score_epochs=score_epochs, cost_epochs=cost_epochs, seed=seed)
    require_whole(1, batch_size=batch_size, patience=patience, scenario_count=scenario_count)
    require_within("[0, 1]", cost_weight=cost_weight, tail_weight=tail_weight)
    require_within("[0, 1)", tail_level=tail_level)
    require_choice("tail_of", tail_of, MEASURES)
    require_within("[0, inf)", smoothing=smoothing, weight_decay=weight_decay)
    require_within("(0, inf)", learning_rate=learning_rate)
    if score_epochs + cost_epochs == 0:
        raise InputError("score_epochs and cost_epochs are both 0, so there is nothing to train.")
    if cost_epochs and not cost_weight:
        raise InputError("cost_weight is 0. To train on the score alone, set cost_epochs to 0 instead.")

    history = history_for(study, model if isinstance(model, Policy) else None, split, hours)
    training, validation = (
        measured(study, history.period(name), tail_of) for name in ("train", "validation")
    )
    top = largest_output(study, training)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        policy = _starting_policy(history, training, model, top, scenario_count)
        with torch.no_grad():  # also gives a lazy module its shape
            single = policy._scenarios(study, training[:2]).shape[1] == 1
    if not isinstance(model, Policy):
        policy = policy.with_options(**({"mu": 1.0} if single else study.options))
    if options:
        policy = policy.with_options(**options)

    first = Stage(
        name="score",
        epochs=score_epochs,
        score=_chosen_score(score, quantile, single),
        quantile=0.5 if quantile is None else quantile,
        cost_weight=0.0,
        tail_weight=tail_weight,
        tail_level=tail_level,
        tail_of=tail_of,
        smoothing=smoothing,
        learning_rate=learning_rate,
        weight_decay=weight_decay,
        batch_size=batch_size,
        patience=patience,
        seed=seed,
    )
    stages = [first, replace(first, name="cost", epochs=cost_epochs, cost_weight=cost_weight)]
    run = None if folder is None else Path(folder).expanduser()
    if run is not None:
        _claim(run, _fingerprint(study, policy, isinstance(model, Policy), stages, [training, validation]))

    from diffopf.learn.training.loop import fit, is_main_process

    for stage in stages:
        if stage.epochs:
            policy = fit(
                policy, study, stage, (training, validation), top, run, progress, trainer_options or {}
            )
    if run is not None and is_main_process():
        policy.save(run / "policy.pt")
    return policy


def history_for(study: Study, policy: Policy | None, split: Any, hours: int | None) -> History:
    """The history to go on fitting ``policy`` with. It keeps its split, or its test days might not be new."""
    own = None if policy is None else policy._origin.split
    history = History(study, own if split is None else split, hours)
    if own is not None and history.split[1] < own[1]:
        raise InputError(
            f"The policy has seen the days before {own[1]:%Y-%m-%d}, so the test period cannot start on "
            f"{history.split[1]:%Y-%m-%d}. Leave split out to keep the policy's own."
        )
    if policy is not None:
        policy._check_fits(study, history.table)
    return history


def largest_output(study: Study, training: Hours) -> Tensor:
    """Each farm's capacity [K], or for a farm without one, the most that it delivered."""
    capacity = torch.from_numpy(study.farms.capacity)
    return torch.where(capacity.isfinite(), capacity, training.actual.amax(0))


def _starting_policy(
    history: History, training: Hours, model: Any, top: Tensor, scenario_count: int
) -> Policy:
    if isinstance(model, Policy):
        if model.forecaster is None:
            raise InputError(
                "That policy takes its scenarios from the study, so it has no forecaster to train."
            )
        policy = copy.deepcopy(model)
        policy._origin = replace(policy._origin, split=history.split)
        return policy
    inputs = tuple(history.table.columns)
    forecaster: nn.Module
    if isinstance(model, nn.Module):
        if not any(weight.requires_grad for weight in model.parameters()):
            raise InputError("The model has no parameter that requires grad, so there is nothing to train.")
        kind, forecaster = "custom", copy.deepcopy(model)
    else:
        require_choice("model, unless it is a torch module,", model, ("point", "scenarios"))
        kind = model
        columns = columns_of(history.table[history.day < history.split[0]], history.study.farms.name)
        if kind == "point":
            forecaster = PointForecaster(columns, top)
        else:
            forecaster = ScenarioForecaster(columns, top, scenario_count)
    origin = Origin(
        kind=kind,
        farms=history.study.farms.name,
        inputs=inputs,
        scenario_count=scenario_count if kind == "scenarios" else 1,
        split=history.split,
        timezone=timezone_of(history.table),
    )
    policy = Policy(origin, RiskSettings(merged()), forecaster)
    policy._scaler.fit(training.features)
    return policy


def _chosen_score(score: str | None, quantile: float | None, single: bool) -> str:
    if score is None:
        score = "pinball" if quantile is not None else "mse" if single else "crps"
    require_choice("score", score, SCORES)
    if quantile is not None:
        require_within("(0, 1)", quantile=quantile)
        if score != "pinball":
            raise InputError(f"quantile belongs to the pinball score, not to {score}. Leave one of them out.")
    if score in ("mse", "pinball") and not single:
        raise InputError(
            f"The {score} score cannot teach a spread of scenarios. Use crps or energy, or the point model."
        )
    return score


def _fingerprint(
    study: Study, policy: Policy, is_continued: bool, stages: list[Stage], periods: list[Hours]
) -> dict[str, Any]:
    """Everything that a resumed run must share with the one that was stopped."""

    def digest(arrays: list[Any]) -> str:
        parts = (torch.as_tensor(array).detach().cpu().double().numpy().tobytes() for array in arrays)
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    grid, farms = study.grid, study.farms
    system = [farms.bus, farms.capacity, farms.tier_start, farms.tier_price, study.shed_price or 0.0]
    system += [grid.generators.p_min, grid.generators.p_max, *vars(grid.generators.cost).values()]
    system += [grid.generators.in_service, grid.branches.in_service, grid.branches.limit]
    shapes = {name: list(value.shape) for name, value in policy.state_dict().items()}
    settings = {key: value for key, value in asdict(stages[-1]).items() if key not in ("name", "epochs")}
    return {
        "version": RUN_VERSION,
        **{f"{stage.name}_epochs": stage.epochs for stage in stages},
        **settings,
        "options": policy.options,
        "model": shapes,
        # A module of the user's starts from new random weights in every process, so only a policy's count.
        "start": digest(list(policy.state_dict().values())) if is_continued else None,
        "grid and farms": digest(system),
        "hours": digest([array for hours in periods for array in (hours.features.float(), hours.actual)]),
    }


def _claim(folder: Path, settings: dict[str, Any]) -> None:
    path = folder / "settings.json"
    text = json.dumps(settings, indent=1, default=float)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            write_atomically(path, text.encode())
            return
        found = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot keep a training run in {folder}: {error}. Choose another folder.") from None
    differing = [key for key, value in json.loads(text).items() if found.get(key) != value]
    if differing:
        raise InputError(
            f"{folder} holds a run that differs in: {', '.join(differing)}. "
            f"Repeat its settings (see {path.name}) to resume it, or choose another folder."
        )
