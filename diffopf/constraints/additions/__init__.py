"""Users' own CVXPY: calling their function, reducing what it returns to rows, and those rows as a family."""
