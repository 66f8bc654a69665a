"""Composite problems with a parameter, for the tests and the benchmark."""

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Euclidean
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from pymanopt_continuation import L1, CompositeProblem


def itself(lam):
    return lam


def knots(result):
    """The λ of each event, all of which must be knots."""
    assert result.success
    assert {event.kind for event in result.events} <= {"knot"}
    return np.array([event.parameter for event in result.events])


def lasso(table, response, interval):
    return CompositeProblem(
        Euclidean(table.shape[1]),
        lambda w, lam: anp.sum((table @ w - response) ** 2) / 2,
        terms=[L1(weight=itself)],
        interval=interval,
        initial_point=np.zeros(table.shape[1]),
    )


def shrinkage(data, term, interval, manifold=None):
    """The proximal map of a term at some data."""
    data = np.array(data)
    return CompositeProblem(
        manifold or Euclidean(*data.shape),
        lambda x, lam: anp.sum(anp.real((x - data) * anp.conj(x - data))) / 2,
        terms=[term],
        interval=interval,
        initial_point=0 * data,
    )


def with_moving_weight(instance, interval):
    """An L1 instance of `instances`, with its weight as the parameter."""
    return CompositeProblem(
        instance.manifold,
        lambda x, lam: instance.cost(x),
        terms=[L1(weight=itself)],
        interval=interval,
        initial_point=instance.start,
    )


def market(assets, seed):
    """The covariance of a three-factor model, and mean returns."""
    rng = np.random.default_rng(seed)
    loadings = 0.1 * rng.standard_normal((assets, 3))
    own = np.diag(rng.uniform(0.01, 0.05, assets))
    return loadings @ loadings.T + own, rng.uniform(0.02, 0.15, assets)


def frontier(covariance, means, interval):
    """The long-only portfolio of least variance whose return is λ."""
    count = len(means)
    return CompositeProblem(
        Euclidean(count),
        lambda x, lam: x @ covariance @ x,
        constraints=[
            LinearConstraint(np.ones(count), 1, 1),
            NonlinearConstraint(lambda x, lam: means @ x - lam, 0, 0),
            Bounds(0, np.inf),
        ],
        interval=interval,
        initial_point=np.full(count, 1 / count),
    )
