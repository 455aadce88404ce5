"""AP1 as a cvxpylayers layer that holds the risk as cutting planes."""
