"""Sets of positive definite matrices, and an independent residual."""

import numpy as np

COUNT, SIZE = 75, 10


def with_spectra(values, rng):
    """Give each row of eigenvalues a uniformly random orthogonal basis."""
    bases = np.linalg.qr(rng.standard_normal((*values.shape, values.shape[-1])))[0]
    matrices = (bases * values[..., None, :]) @ bases.swapaxes(-1, -2)
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def easy_set(seed):
    """Nine eigenvalues in [1, 2], and one that makes the condition number 1e3."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(1, 2, (COUNT, SIZE))
    values[:, -1] = 1e3 * values[:, :-1].min(axis=1)
    return with_spectra(values, rng)


def hard_set(seed):
    """Five eigenvalues log-uniform in [0.1, 1], and five in [1e6, 1e7]."""
    rng = np.random.default_rng(seed)
    exponents = rng.uniform(0, 1, (COUNT, SIZE)) + np.repeat([-1, 6], SIZE // 2)
    return with_spectra(10**exponents, rng)


def sample_covariances(shape, size, samples, seed):
    """Covariances of `samples` draws each from the standard normal distribution."""
    draws = np.random.default_rng(seed).standard_normal((*shape, size, samples))
    return draws @ draws.swapaxes(-1, -2) / samples


def residual(matrices, mean, weights=None):
    """Return the largest ‖Σ w log(X^-½ A X^-½)‖ of the sets, with w summing to 1.

    Singular values of Cholesky factors keep the measurement's own rounding small.
    """
    whitened = np.linalg.solve(
        np.linalg.cholesky(mean)[..., None, :, :], np.linalg.cholesky(matrices)
    )
    u, s, _ = np.linalg.svd(whitened)
    logs = (u * 2 * np.log(s)[..., None, :]) @ u.conj().swapaxes(-1, -2)
    total = np.average(logs, axis=-3, weights=weights)
    return np.linalg.norm(total, axis=(-2, -1)).max()


def correlations(seed, count=86, size=28):
    """Correlations of 150 noisy samples of 5 shared factors, whose loadings vary."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(size, 5)) + rng.normal(0, 0.5, (count, size, 5))
    signals = loadings @ rng.normal(size=(count, 5, 150))
    return np.array([np.corrcoef(s + rng.normal(size=s.shape)) for s in signals])
