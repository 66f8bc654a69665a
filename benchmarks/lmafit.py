"""LMaFit at a fixed rank (Wen, Yin and Zhang, 2012), as a baseline."""

import numpy as np


def lmafit(data, left, right, residual, max_iterations):
    """Alternate least squares with over-relaxation until the residual is reached.

    Returns the fitted matrix and the number of iterations.
    """
    observed = ~np.isnan(data)
    values = np.where(observed, data, 0)
    fit = left @ right
    misfit = values - observed * fit
    norm, weight, increment, iterations = np.linalg.norm(misfit), 1.0, 1.0, 0
    while norm > residual and iterations < max_iterations:
        iterations += 1
        filled = fit + weight * misfit
        basis = np.linalg.qr(filled @ right.T)[0]
        new_right = basis.T @ filled
        new_fit = basis @ new_right
        new_misfit = values - observed * new_fit
        ratio = np.linalg.norm(new_misfit) / norm
        if ratio >= 1 and weight > 1:
            weight, increment = 1.0, max(0.1 * (weight - 1), 0.1 * increment)
            continue
        right, fit, misfit, norm = new_right, new_fit, new_misfit, ratio * norm
        if ratio > 0.7:
            increment = max(increment, (weight - 1) / 4)
            weight += increment
    return fit, iterations
