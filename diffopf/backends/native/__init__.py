"""An interior-point method built on the structure of AP1."""
