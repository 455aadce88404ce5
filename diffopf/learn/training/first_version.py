"""Run folders of version 1, which recorded less of a run and kept less of its state."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from diffopf.learn.data.batches import Hours
from diffopf.learn.policies.policy import Policy
from diffopf.study import Study

UNCHECKED = (
    "which buses the branches and generators join, the reactances, angle limits and HVDC lines, each bus's "
    "share of the load, the parts of the model that have no weights, and Lightning's options"
)


def as_recorded(
    settings: dict[str, Any],
    unrecorded: Iterable[str],
    study: Study,
    policy: Policy,
    subsets: Sequence[Hours],
) -> dict[str, Any]:
    """Today's ``settings`` as version 1 wrote them. What it could not do stays in, and so differs."""
    units, branches, farms = study.grid.generators, study.grid.branches, study.farms
    system = [farms.bus, farms.capacity, farms.tier_start, farms.tier_price, study.shed_price or 0.0]
    system += [units.p_min, units.p_max, *vars(units.cost).values()]
    system += [units.in_service, branches.in_service, branches.limit]
    dropped = ("grid", "farms", "shed_price", *unrecorded)
    return {
        **{key: value for key, value in settings.items() if key not in dropped},
        **dict.fromkeys(subsets[0].arguments.keys() - {"load"}, True),
        **({} if subsets[0].lengths is None else {"days": True}),
        "version": 1,
        "model": {name: list(value.shape) for name, value in policy.state_dict().items()},
        "start": settings["start"] and _digest(policy.state_dict().values()),
        "grid and farms": _digest(system),
        "hours": _digest(array for hours in subsets for array in (hours.features.float(), hours.actual)),
    }


def upgrade(state: dict[str, Any]) -> None:
    """Add what Lightning's file of version 1 lacks. The loss at the stage's start stays unknown."""
    if "best_loss" in state["diffopf"]:
        state["state_dict"].update(
            skipped=torch.tensor(0),
            validated_step=torch.tensor(state["global_step"]),
            losses=torch.tensor([math.nan, state["diffopf"]["best_loss"]], dtype=torch.float64),
        )


def _digest(arrays: Iterable[Any]) -> str:
    parts = (torch.as_tensor(array).detach().cpu().double().numpy().tobytes() for array in arrays)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
