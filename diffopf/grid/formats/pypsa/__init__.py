"""PyPSA networks, with the meaning that PyPSA's ``optimize`` gives them."""
