"""AP1 as a cvxpylayers layer, with a lower bound on the risk that is tightened until it is exact."""
