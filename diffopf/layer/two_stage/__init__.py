"""A plan that foresees real time: one program for the plan and for each scenario's redispatch."""
