"""The limits that a PyPSA file brings: sums over its snapshots, ramps, efficiencies and its schedule."""

import pytest
from pytest import approx
from support.cases import BACKENDS
from support.pypsa_networks import optimize, random_network
from support.references import load_noting

import diffopf

pytestmark = pytest.mark.filterwarnings("ignore:Storage charges and discharges at once")


def layer_of(grid, backend="auto", **options):
    timeline = grid.timeline
    return diffopf.MultiPeriodLayer(
        grid, None, backend, period_hours=timeline.hours, cost_hours=timeline.cost_hours, **options
    )


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))]
)
def test_random_networks_agree_with_optimize(pypsa, seed):
    live = random_network(pypsa, seed)
    grid, notes = load_noting(live)
    assert all(note.startswith("one period") for note in notes.splitlines()), notes
    if not optimize(live):
        with pytest.raises(diffopf.InfeasibleError):
            layer_of(grid)(**grid.timeline.arguments)
        return
    for backend in BACKENDS:
        out = layer_of(grid, backend)(**grid.timeline.arguments)
        assert out.objective.item() == approx(live.objective, rel=1e-7)
        assert out.generation.numpy() == approx(
            (live.generators_t.p * live.generators.sign).to_numpy(), abs=1e-2
        )
        assert out.flow.numpy() == approx(live.lines_t.p0.to_numpy(), abs=1e-2)
        assert out.lmp[:, :4].numpy() == approx(live.buses_t.marginal_price.to_numpy()[:, :4], abs=1e-2)
        assert out.total_price[:4].numpy() == approx(
            -live.global_constraints.mu.to_numpy(), rel=1e-4, abs=1e-3
        )
