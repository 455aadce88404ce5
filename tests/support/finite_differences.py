"""Autograd against central differences along seeded random directions."""

import numpy as np
import torch

OUTPUTS = [
    "generation",
    "wind",
    "flow",
    "dc_flow",
    "angle",
    "shed",
    "lmp",
    "lmp_congestion",
    "line_price",
    "var",
    "cvar",
    "generation_cost",
    "shed_cost",
    "objective",
    "multiplier",
]


def batch_of_two(problem):
    """Every differentiable argument of a random problem: some shared, some for each member."""
    rng = np.random.default_rng(0)
    inputs = {
        "scenarios": problem.scenarios * rng.uniform(0.9, 1.1, (2, *problem.scenarios.shape)),
        "load": problem.grid.load * rng.uniform(0.95, 1.0, (2, 1)),
        **problem.call,
    }
    inputs["beta"] = inputs["beta"] + np.array([0.001, 0.003])
    if "mean_weight" in inputs:
        inputs["mean_weight"] = min(inputs["mean_weight"], 0.99)
    if problem.farms.tier_price.shape[1] > 1:
        inputs["tier_price"] = problem.farms.tier_price + np.arange(problem.farms.tier_price.shape[1])
    elif "scenario_price" not in inputs:
        inputs["price"] = problem.farms.price + 0.5
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in inputs.items()}


def gradient_errors(layer, inputs, *, step=1e-5, outputs=OUTPUTS, reference=None, actual=None):
    """For each input, the worst relative error over the outputs and the realized cost.

    An error counts against the slope, plus a hundredth of the output's size where the slope is about zero.
    """
    generator = torch.Generator().manual_seed(0)

    def random_like(tensor):
        return torch.rand(tensor.shape, generator=generator, dtype=torch.float64) + 0.5

    actual = 0.7 * inputs["scenarios"].mean(-2) if actual is None else actual
    realized_price = inputs["scenario_price"][0] if "scenario_price" in inputs else None

    def read(solver, arguments):
        out = solver(**arguments)
        return [*(getattr(out, name) for name in outputs), out.realized_cost(actual, realized_price)]

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    values = read(layer, leaves)
    weights = [random_like(value) for value in values]
    gradients = [
        torch.autograd.grad(value, list(leaves.values()), weight, retain_graph=True, materialize_grads=True)
        if value.requires_grad
        else [torch.zeros_like(leaf) for leaf in leaves.values()]
        for value, weight in zip(values, weights, strict=True)
    ]
    errors = {}
    for position, (name, value) in enumerate(inputs.items()):
        direction = value * (random_like(value) - (1.0 if name in ("scenarios", "probability") else 0.0))
        direction = direction * (0.1 if name == "beta" else 1.0)
        ahead, behind = (
            read(reference or layer, {**inputs, name: value + s * direction}) for s in (step, -step)
        )
        worst = 0.0
        for gradient, weight, high, low in zip(gradients, weights, ahead, behind, strict=True):
            expected = (weight * (high - low)).sum() / (2 * step)
            scale = expected.abs() + 1e-2 * (weight * high.abs()).sum() + 1e-2
            worst = max(worst, float(((gradient[position] * direction).sum() - expected).abs() / scale))
        errors[name] = worst
    return errors
