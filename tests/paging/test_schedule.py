"""The orders in which groups are visited."""

import numpy as np

from oocsolve.paging.schedule import Schedule


def visits(name, residuals, count):
    schedule, order = Schedule.start(name, np.arange(len(residuals)), seed=1), []
    for group in schedule.order():
        order.append(group)
        schedule.finish(residuals[group])
        if len(order) == count:
            break
    return order


def test_shuffled_draws_a_new_order_for_each_round():
    rounds = np.reshape(visits("shuffled", np.ones(9), 45), (5, 9))
    assert (np.sort(rounds) == np.arange(9)).all()
    assert len({tuple(order) for order in rounds}) == 5


def test_greedy_prefers_large_residuals_and_starves_none():
    order = np.array(visits("greedy", [0, 0, 5, 0, 9, 1, 7, 0], 400))
    assert order[8] == 4
    assert (order == 4).sum() > 3 * (order == 0).sum()
    assert all(np.diff(np.flatnonzero(order == group), append=400).max() <= 3 * 8 for group in range(8))
