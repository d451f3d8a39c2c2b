"""The slopes of the smooths that the fit reduced to a line or a plane."""

import numpy as np
import pandas as pd

from scalespline._fitted.fitted import Fitted

_STRAIGHT = 0.01  # the most edf that the smooth part of a line may have
_BEND = 1e-3  # of the rise, which a line's middle may depart from its ends' mean


def straight_slopes(fitted: Fitted) -> dict[str, pd.DataFrame]:
    """By term, the `estimate` and `se` along each axis, on the link scale in the axis's units."""
    if len(fitted.posteriors) != 1 or fitted.detail:  # then the edf are another fit's
        return {}
    basis, posterior, slopes = fitted.basis, fitted.heaviest, {}
    for block, columns in zip(basis.blocks, basis.slices, strict=True):
        if block.penalised or len(block.all_pieces) != 1:
            continue
        marginal, edf = basis.marginals[block.pieces[0].marginal], fitted.anova["edf"][block.term]
        if marginal.parametric or not marginal.axes or edf > block.width + _STRAIGHT:
            continue
        low, high = np.transpose([fitted.place.extent[key] for key in marginal.axes])
        middle, steps = (low + high) / 2, np.diag(high - low) / 2
        before, centre, after = (marginal.features(middle + k * steps, "p") for k in (-1, 0, 1))
        rise = after - before
        if np.abs(after + before - 2 * centre).max() > _BEND * np.abs(rise).max():
            continue  # a higher polynomial, or a plane in a projection
        rows, covariance = rise / (high - low)[:, None], posterior.uncertainty.covariance
        variances = (rows @ covariance[columns, columns] * rows).sum(axis=1)
        table = {"estimate": rows @ posterior.mean[columns], "se": np.sqrt(variances)}
        slopes[block.term] = pd.DataFrame(table, index=list(marginal.axes))
    return slopes
