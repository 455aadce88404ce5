import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.spatial import KDTree

from diffopf.wind import sampling


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_draws_have_the_given_moments(seed):
    rng = np.random.default_rng(seed)
    mixing, mean = rng.normal(size=(4, 4)), rng.uniform(0, 9, 4)
    covariance = mixing @ mixing.T
    assert_allclose(sampling.covariance_root(covariance), sqrtm(covariance), atol=1e-9)
    drawn = sampling.gaussian(mean, covariance, 200_000, rng)
    assert_allclose(drawn.mean(0), mean, atol=0.03)
    assert_allclose(np.cov(drawn.T), covariance, atol=0.015 * covariance.max())


def test_farms_that_move_as_one_or_not_at_all_can_be_drawn():
    covariance = np.array([[4.0, 4, 0], [4, 4, 0], [0, 0, 0]])
    drawn = sampling.gaussian(np.array([1.0, 2, 3]), covariance, 50, np.random.default_rng(0))
    assert_allclose(drawn[:, 1] - drawn[:, 0], 1, atol=1e-6)
    assert_allclose(drawn[:, 2], 3)


def test_one_farm_can_be_fitted():
    drawn = sampling.fitted_gaussian(np.array([[1.0], [3.0], [5.0]]), 50_000, np.random.default_rng(0))
    assert_allclose([drawn.mean(), drawn.std()], [3, 2], atol=0.03)


def test_the_most_similar_rows_are_the_nearest_neighbours():
    history = np.random.default_rng(0).uniform(size=(300, 3))
    _, nearest = KDTree(history).query([0.2, 0.5, 0.9], 25)
    assert sampling.most_similar(history, np.array([0.2, 0.5, 0.9]), 25).tolist() == sorted(nearest)
    assert len(sampling.most_similar(history, history[0], 999)) == 300


@pytest.mark.parametrize("days", [4, 50])  # fewer and more than the 6 numbers of a path
def test_a_fitted_path_has_the_history_s_moments(days):
    rng = np.random.default_rng(days)
    history = rng.normal(size=(days, 3, 2)).cumsum(1)
    drawn, flat = sampling.fitted_gaussian(history, 100_000, rng), history.reshape(days, 6)
    assert_allclose(drawn.mean(0), history.mean(0), atol=0.03)
    assert_allclose(np.cov(drawn.reshape(-1, 6).T), np.cov(flat.T), atol=0.08)


def test_gaussian_paths_have_a_separable_covariance():
    covariance, lag = np.array([[2.0, -1.0], [-1.0, 3.0]]), abs(np.arange(3) - np.arange(3)[:, None])
    drawn = sampling.gaussian(np.zeros((3, 2)), covariance, 100_000, np.random.default_rng(0), 0.7)
    assert_allclose(np.cov(drawn.reshape(-1, 6).T), np.kron(0.7**lag, covariance), atol=0.05)


def test_joined_paths_take_values_from_the_pools_and_order_from_the_pattern():
    pattern = np.array([[[0.9], [0.1]], [[0.2], [0.3]], [[0.5], [0.8]]])
    paths = sampling.joined([np.array([30, 10, 20]), np.arange(9.0)], pattern)
    assert paths[..., 0].tolist() == [[30, 1], [10, 4], [20, 7]]
