"""Perfect foresight, whose cost is what regret is counted from."""

from dataclasses import replace

import torch

from diffopf.backends.problem import Status
from diffopf.errors import SolverError
from diffopf.learn.data.history import Hours
from diffopf.learn.policies.policy import CHUNK, layer_of
from diffopf.study import Study

# With the truth as its one scenario and these options, the layer minimizes the realized cost itself.
CERTAIN = {"mu": 1.0, "beta": 0.0}
MEASURES = ("cost", "regret")


def measured(study: Study, hours: Hours, measure: str) -> Hours:
    """``hours`` with the floor that turns their realized cost into ``measure``."""
    if measure == "cost":
        return hours
    layer, least = layer_of(study, on_failure="status"), []
    for batch in hours.batches(CHUNK):
        out = layer(batch.actual[:, None], load=batch.load, **CERTAIN)
        # An infeasible hour is so for every policy, and is left out where that policy is solved.
        if (failed := ~out.ok & (out.status != Status.INFEASIBLE)).any():
            raise SolverError(
                f"Perfect foresight found no dispatch for {batch[failed].time[0]}, so it has no regret. "
                "Look for extreme numbers in its input, or use tail_of='cost'."
            )
        least.append(out.realized_cost(batch.actual))
    return replace(hours, floor=torch.cat(least))
