"""Training a forecaster: first on a statistical score, then on the cost of the dispatch that it leads to."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor, nn

from diffopf.checks.devices import HOST, Device, checked_device, host_by_default, seeded
from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.layer.parameters import OPTIONS, RISK
from diffopf.learn.arguments import require_choice, require_whole, require_within
from diffopf.learn.data.batches import Hours
from diffopf.learn.data.columns import columns_of
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.data.ranges import ranges_of
from diffopf.learn.data.splits import GivenSplit
from diffopf.learn.dispatcher import Dispatcher, measured, warn_of_unused_keys
from diffopf.learn.policies.forecasters import PathForecaster, PointForecaster, Scaler, ScenarioForecaster
from diffopf.learn.policies.headroom import Headroom, new_holding
from diffopf.learn.policies.levels import Levels, context_of
from diffopf.learn.policies.parts import Origin, Parts, device_of, timezone_of
from diffopf.learn.policies.policy import Policy, history_for, parts_of
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.policies.settlement import settlement_of
from diffopf.learn.scores import SCORES, Objective
from diffopf.learn.training import runs
from diffopf.learn.training.stage import Stage
from diffopf.study import Study
from diffopf.study.setup import refuse_in_two_stages

# A forecast that never leaves this share of a farm's range, at either end, has collapsed.
_STUCK_SHARE = 1e-3


def train(
    study: Study,
    model: str | nn.Module | Policy = "scenarios",
    *,
    score: str | None = None,
    quantile: float | None = None,
    score_epochs: int | None = None,
    cost_epochs: int = 10,
    cost_weight: float = 1.0,
    tail_weight: float = 0.0,
    tail_level: float = 0.95,
    tail_of: str = "cost",
    options: Mapping[str, float] | None = None,
    headroom: bool = False,
    scenario_count: int = 64,
    smoothing: float = 0.0,
    learning_rate: float = 3e-3,
    weight_decay: float = 0.1,
    batch_size: int = 128,
    patience: int = 5,
    split: GivenSplit = None,
    days: bool = False,
    hours: int | None = None,
    seed: int = 0,
    folder: str | PathLike[str] | None = None,
    progress: bool = True,
    device: Device = None,
    trainer_options: Mapping[str, object] | None = None,
    requirements: bool = False,
    two_stage: bool = False,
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
        options: the risk settings, such as mu and beta. By default the policy's or the study's, but
            mu = 1 for a single scenario.
        headroom: in the cost epochs, also learn the MW that each generator holds back for redispatch.
        scenario_count: S of the built-in "scenarios" model.
        smoothing: the layer's, in MW, while training. Validation is always exact.
        patience: a stage ends after this many validations, by default one an epoch, without a better loss.
        split: the first day of validation and of the test period; by default after 60% and 80% of the days.
            "interleaved" deals out blocks of three days instead.
        days: learn on whole days, which are dispatched with ramps and storage.
        hours: use at most this many hours each for training and validation, for a quick trial.
        folder: where to keep checkpoints, logs and the result, policy.pt. The same call resumes from it.
        device: where to train; by default where the model is, so the CPU for a built-in one.
        trainer_options: further arguments for Lightning's Trainer, such as devices, num_nodes or logger.
        requirements: in the cost epochs, also learn each zone's reserve requirements, hour by hour.
        two_stage: plan with a ``TwoStageLayer``, as a policy that was fitted so always does.
    """
    if find_spec("lightning") is None:
        raise InputError("Training needs Lightning. Install it with: pip install 'diffopf[train]'")
    if score_epochs is None:
        score_epochs = 0 if isinstance(model, Policy) else 60
    require_whole(0, score_epochs=score_epochs, cost_epochs=cost_epochs, seed=seed)
    require_whole(1, batch_size=batch_size, patience=patience, scenario_count=scenario_count)
    require_within("[0, 1]", cost_weight=cost_weight)
    objective = Objective(tail_weight, tail_level, tail_of)
    require_within(OPTIONS["smoothing"].range, smoothing=smoothing)
    require_within("[0, inf)", weight_decay=weight_decay)
    require_within("(0, inf)", learning_rate=learning_rate)
    if score_epochs + cost_epochs == 0:
        raise InputError("score_epochs and cost_epochs are both 0, so there is nothing to train.")
    if cost_epochs and not cost_weight:
        raise InputError("cost_weight is 0. To train on the score alone, set cost_epochs to 0 instead.")
    learned = ["headroom"] * headroom + ["requirements"] * requirements
    if learned and not cost_epochs:
        raise InputError(f"Only the cost epochs learn {learned[0]}, but cost_epochs is 0.")
    if two_stage := two_stage or (isinstance(model, Policy) and parts_of(model).origin.two_stage):
        refuse_in_two_stages([*learned, *(options or ()), *["days"] * days, *["smoothing"] * bool(smoothing)])
    extra = _with_hardware(dict(trainer_options or {}), device, model)

    history = history_for(study, model if isinstance(model, Policy) else None, split, hours, days)
    if cost_epochs:
        Dispatcher(study, two_stage=two_stage)  # refuses bad outages or ramps now, not after the first stage
        warn_of_unused_keys(study, days)
    training, validation = history.subset("train"), history.subset("validation")
    top = _largest_output(study, training)
    with seeded(seed), host_by_default():
        policy = _starting_policy(history, training, model, top, scenario_count)
        policy = _with_paths(policy) if days else policy
        with torch.no_grad():  # also gives a lazy module its shape
            single = parts_of(policy).scenarios(study, training[:2]).shape[1] == 1
    merged(options or {})  # refuses bad ones
    if not isinstance(model, Policy):
        policy = policy.with_options(**_study_options(study, single, options or {}))
    policy = Policy(parts_of(policy).in_two_stages()) if two_stage else policy
    policy = policy.with_options(**options or {})
    holdings = {name: _hourly_holding(name, policy, study, training, seed) for name in learned}

    first = Stage(
        name="score",
        epochs=score_epochs,
        score=_chosen_score(score, quantile, single),
        quantile=0.5 if quantile is None else quantile,
        cost_weight=0.0,
        objective=objective,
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
        is_continued, used = isinstance(model, Policy), [training, validation]
        record = runs.settings_of(
            study, policy, is_continued, learned + ["two_stage"] * two_stage, stages, used, extra
        )
        runs.claim(run, record, study, policy, used)
    subsets = measured(study, training, tail_of), measured(study, validation, tail_of)

    from diffopf.learn.training.loop import fit, is_main_process
    from diffopf.learn.training.module import StageModule

    for stage in stages:
        if stage.epochs:
            policy = _entering(policy, study, stage, holdings)
            policy = fit(StageModule(policy, study, stage, subsets, top), run, progress, extra)
    if run is not None and is_main_process():
        policy.save(run / "policy.pt")
    _warn_of_constant_forecast(policy, study, validation, top)
    return policy


def _study_options(study: Study, single: bool, given: Mapping[str, float]) -> dict[str, float]:
    """One scenario has no tail, and only mu = 1 takes it as certain."""
    unused = [name for name in ("mu", "budget") if study.options.get(name) not in (None, RISK[name].default)]
    if single and unused and not given.keys() & {"mu", "budget"}:
        warn(
            f"A forecaster of one scenario is dispatched with mu = 1, not with the study's {unused[0]}. "
            f"To use that all the same, give it in options, or as --{unused[0]}."
        )
    return {"mu": 1.0} if single else study.options


def _warn_of_constant_forecast(policy: Policy, study: Study, validation: Hours, top: Tensor) -> None:
    """The built-in models cannot get stuck at the ends of their range, but a user's module can."""
    hours = next(validation.chunks())
    forecast = parts_of(policy).fixed_scenarios(study, hours).mean(1)
    is_stuck = (forecast < _STUCK_SHARE * top).all(0) | (forecast > (1 - _STUCK_SHARE) * top).all(0)
    if (is_stuck & (hours.actual.std(0) > _STUCK_SHARE * top)).all():
        warn(
            "The trained forecaster is constant on the validation days: no wind, or each farm's capacity. "
            "Lower learning_rate, or train on mse or crps first and go on from that policy."
        )


def _with_hardware(options: dict[str, object], device: Device, model: object) -> dict[str, object]:
    """The Trainer's options with its accelerator. Its own words on hardware outrank the model's place."""
    own = parts_of(model).device if isinstance(model, Policy) else device_of(model)
    if device is None and options.keys() & {"accelerator", "devices"}:
        return options
    chosen = checked_device(device, own or HOST)
    hardware: dict[str, object] = {"accelerator": chosen.type}
    if chosen.index is not None:
        hardware["devices"] = [chosen.index]
    for name, value in hardware.items():
        if options.get(name, value) != value:
            raise InputError(f"device is {device}, but {name} is {options[name]}. Leave one of them out.")
    return options | hardware


def _largest_output(study: Study, training: Hours) -> Tensor:
    """Each farm's capacity [K], or for a farm without one, the most that it delivered."""
    capacity = torch.from_numpy(study.farms.capacity)
    return torch.where(capacity.isfinite(), capacity, training.actual.amax(0))


def _starting_policy(
    history: SplitHistory, training: Hours, model: str | nn.Module, top: Tensor, scenario_count: int
) -> Policy:
    if isinstance(model, Policy):
        if model.forecaster is None:
            raise InputError(
                "That policy takes its scenarios from the study, so it has no forecaster to train."
            )
        parts = copy.deepcopy(parts_of(model)).on(HOST)
        ranges = ranges_of(history.training_table, parts.ranges)
        span = history.training_span(parts.origin.span)
        origin = replace(parts.origin, split=history.split, ranges=ranges, span=span, days=history.days)
        return Policy(replace(parts, origin=origin, gains=()))
    inputs = tuple(history.table.columns)
    forecaster: nn.Module
    if isinstance(model, nn.Module):
        if not any(weight.requires_grad for weight in model.parameters()):
            raise InputError("The model has no parameter that requires grad, so there is nothing to train.")
        kind, forecaster = "custom", copy.deepcopy(model).cpu()
    else:
        require_choice("model, unless it is a torch module,", model, ("point", "scenarios"))
        kind = model
        columns = columns_of(history.training_table, history.study.farms.name)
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
        ranges=ranges_of(history.training_table),
        span=history.training_span(),
        days=history.days,
    )
    scaler = Scaler(len(inputs))
    scaler.fit(training.features)
    return Policy(Parts(origin, RiskSettings(merged()), forecaster, scaler))


def _with_paths(policy: Policy) -> Policy:
    """The built-in scenario model gains its correlation over time."""
    parts = parts_of(policy)
    if parts.origin.kind != "scenarios" or not isinstance(hourly := parts.forecaster, ScenarioForecaster):
        return policy
    paths = PathForecaster(hourly.columns, hourly.top, len(hourly.points))
    paths.load_state_dict(hourly.state_dict(), strict=False)
    return Policy(replace(parts, origin=replace(parts.origin, kind="paths"), forecaster=paths))


def _hourly_holding(name: str, policy: Policy, study: Study, training: Hours, seed: int) -> Levels:
    """The "headroom" or the "requirements" that will learn: the policy's own, if those are hourly already."""
    own, context = getattr(parts_of(policy), name), context_of(training.actual[:, None], training)
    assert context is not None
    with seeded(seed), host_by_default():
        holding = new_holding(name, study, training, own, context.shape[1])
    if (
        own is not None
        and own.context_count
        and (not isinstance(holding, Headroom) or own.reach.equal(holding.reach))
    ):
        return own
    holding.scaler.fit(context)
    return holding


def _entering(policy: Policy, study: Study, stage: Stage, holdings: Mapping[str, Levels]) -> Policy:
    """The policy as it enters a stage, with a record of what it is fitted to."""
    parts = parts_of(policy)
    if stage.cost_weight < 1:
        level = f" at the quantile {stage.quantile:g}" * (stage.score == "pinball")
        parts = replace(parts, origin=replace(parts.origin, score=f"the {stage.score} score{level}"))
    if stage.cost_weight:
        origin = replace(parts.origin, settlement=settlement_of(study))
        parts = replace(parts, origin=origin, **holdings)  # type: ignore[arg-type]
        for name, holding in parts.holdings.items():
            holding.requires_grad_(name in holdings)
    return Policy(parts)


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
