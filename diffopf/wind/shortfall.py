"""The cost of delivering less wind than was committed."""

from torch import Tensor


def shortfall_cost(gap: Tensor, price: Tensor, surcharge: Tensor, depth: Tensor) -> Tensor:
    """The cost [...] in $/h of ``gap`` [..., K], committed minus delivered MW.

    All of a shortfall pays ``price`` [..., K]. Its part beyond ``depth`` [..., T - 1, K] also pays
    ``surcharge`` [..., T - 1, K], the step from one tier's price to the next.
    """
    cost = (price * gap.relu()).sum(-1)
    for tier in range(depth.shape[-2]):
        cost = cost + (surcharge[..., tier, :] * (gap - depth[..., tier, :]).relu()).sum(-1)
    return cost
