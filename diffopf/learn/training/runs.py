"""A run's folder, which is resumed only by a run that would have computed the same."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.model import Grid
from diffopf.io.files import write_atomically
from diffopf.learn.data.batches import Hours
from diffopf.learn.fingerprint import architecture, fingerprint
from diffopf.learn.policies.checkpoint import read_tensors
from diffopf.learn.policies.policy import Policy
from diffopf.learn.training import first_version
from diffopf.learn.training.stage import Stage
from diffopf.study import Study
from diffopf.study.setup import Setup

VERSION = 2
_STATE = "last.ckpt"
# The Trainer's options that change the weights. Devices, loggers and limits of time may differ on resuming.
_RECORDED_ARGUMENTS = (
    *("load", "p_min", "p_max", "linear_cost", "quadratic_cost", "line_limit"),
    *("inflow", "energy_min", "energy_max"),
)
_TRAINER_SETTINGS = (
    "accumulate_grad_batches",
    "check_val_every_n_epoch",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "limit_train_batches",
    "limit_val_batches",
    "precision",
    "val_check_interval",
)


def settings_of(
    study: Study,
    policy: Policy,
    is_continued: bool,
    switches: Sequence[str],
    stages: Sequence[Stage],
    subsets: Sequence[Hours],
    trainer_options: Mapping[str, object],
) -> dict[str, Any]:
    """Everything that a resumed run must share with the one that was stopped. ``switches`` are those on."""
    setup = replace(Setup.of(study), grid=_as_recorded(study.grid))
    shared = {key: value for key, value in asdict(stages[-1]).items() if key not in ("name", "epochs")}
    return {
        "version": VERSION,
        **{f"{stage.name}_epochs": stage.epochs for stage in stages},
        **shared.pop("objective"),
        **shared,
        **{name: str(trainer_options[name]) for name in _TRAINER_SETTINGS if name in trainer_options},
        **dict.fromkeys(switches, True),
        "options": policy.options,
        "model": fingerprint(architecture(policy)),
        # A module of the user's starts from new random weights in every process, so only a policy's count.
        "start": fingerprint(policy) if is_continued else None,
        **{name: fingerprint(value) for name, value in vars(setup).items() if value is not None},
        "hours": fingerprint(subsets),
    }


def _as_recorded(grid: Grid) -> Grid:
    """Without what earlier readers left out, so that their runs resume. Where it is used, it counts there."""
    timeline = grid.timeline
    if timeline is not None and (len(timeline.label) > 1 or grid.storage is not None):
        kept = {name: value for name, value in timeline.arguments.items() if name in _RECORDED_ARGUMENTS}
        timeline = replace(timeline, arguments=kept)
    else:
        timeline = None
    return replace(grid, timeline=timeline, reserves=None, totals=None)


def claim(
    folder: Path, settings: dict[str, Any], study: Study, policy: Policy, subsets: Sequence[Hours]
) -> None:
    """Start a run in ``folder``, or make sure that the one in it has these settings."""
    path = folder / "settings.json"
    text = json.dumps(settings, indent=1, default=float)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists() and not any(folder.glob(f"*/{_STATE}")):
            write_atomically(path, text.encode())
            return
        found = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot keep a training run in {folder}: {error}. Choose another folder.") from None
    if found.get("version") == 1:
        recorded = first_version.as_recorded(settings, _TRAINER_SETTINGS, study, policy, subsets)
        text = json.dumps(recorded, default=float)
    elif found.get("version") != VERSION:
        raise InputError(
            f"{folder} holds a run of another version of diffopf. Upgrade, or choose another folder."
        )
    wanted = json.loads(text)
    if differing := [key for key in wanted | found if found.get(key) != wanted.get(key)]:
        named = ", ".join(f"{key} (the split, or its data)" if key == "hours" else key for key in differing)
        raise InputError(
            f"{folder} holds a run that differs in: {named}. "
            f"Repeat its settings (see {path.name}) to resume it, or choose another folder."
        )
    if found["version"] == 1:
        warn(
            f"{folder} holds a run of an earlier diffopf. All that it recorded matches, so it is resumed. It "
            f"did not record {first_version.UNCHECKED}. If one of those has changed, choose another folder."
        )


def saved_state(folder: Path | None, stage: Stage) -> tuple[Path, dict[str, Any]] | tuple[None, None]:
    """Lightning's file of the stage's last finished epoch, and its content."""
    if folder is None or not (path := folder / stage.name / _STATE).exists():
        return None, None
    state = read_tensors(path)
    if not (isinstance(state, dict) and "diffopf" in state):
        raise InputError(f"{path} is damaged. Delete it to repeat this stage of the training.")
    first_version.upgrade(state)
    return path, state
