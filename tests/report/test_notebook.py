"""What a notebook displays, and the real-time cost by period."""

from dataclasses import replace

from numpy.testing import assert_allclose
from support.study_files import write

import diffopf


def test_results_and_grids_are_tables_in_which_names_stay_text(tmp_path):
    grid = replace(diffopf.load_grid(write(tmp_path, "").with_name("two.m")), name="<b>two")
    farms = diffopf.WindFarms([2], [50.0], name=["<i>north"])
    shown = diffopf.solve(grid, farms, [[10.0]])._repr_html_()
    assert "<td>1,500.00</td>" in shown
    assert "&lt;i&gt;north" in shown
    assert "&lt;b&gt;two" in grid._repr_html_()
    assert "<td>60.00</td>" in grid._repr_html_()


def test_real_time_costs_come_by_period(tmp_path):
    grid = diffopf.load_grid(write(tmp_path, "").with_name("two.m"))
    farms = diffopf.WindFarms([2], [50.0])
    plan = diffopf.MultiPeriodLayer(grid, farms, period_hours=[1, 2])([[[20.0], [20.0]]])
    real = diffopf.RedispatchLayer(grid, farms, reach=50, up_premium=4)(plan, [[10.0], [30.0]])
    assert_allclose(real.period_cost, [600 + 30 * 30 + 4 * 10, 2 * (600 + 30 * 10)])
