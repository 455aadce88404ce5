"""pandapower networks, with the meaning that pandapower's own OPF gives them."""
