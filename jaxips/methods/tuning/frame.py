"""Standardised coordinates for the fit, so that no scale or offset of the model matters."""

import numpy as np

from jaxips.methods.tuning.digest import Cloud
from jaxips.methods.tuning.fit import Points
from jaxips.methods.tuning.inputs import Inputs
from jaxips.potentials.tuned import FAR_OUT, N_BENDS


class Frame:
    """A centre and a scale for each input, and the bends of the curve in the score.

    Each has a first axis of knots; a `steady` frame is the same at all of them.
    """

    def __init__(self, population: Cloud, ancestors: Cloud, inputs: Inputs, steady: bool) -> None:
        self._inputs = inputs
        x = np.concatenate([*population.x, *ancestors.x], 1).astype(float)
        known = np.isfinite(np.concatenate([*population.log_weights, *ancestors.log_weights], 1))
        n_knots = len(x)
        if steady:
            x, known = x.reshape(1, -1, x.shape[-1]), known.reshape(1, -1)
        known = known[..., None] & np.isfinite(x)
        x, count = np.where(known, x, 0), np.maximum(known.sum(1), 1)
        center = x.sum(1) / count
        gaps = np.where(known, x - center[:, None], 0)
        spread = np.sqrt((gaps**2).sum(1) / count)
        # An input that does not vary at some time, as at a fixed start, borrows its next scale.
        scale, rows = np.ones_like(spread), np.arange(len(x))
        for i, varies in enumerate((spread > 1e-7 * np.abs(center)).T):
            if varies.any():
                scale[:, i] = np.interp(rows, rows[varies], spread[varies, i])
        low, high = np.quantile(gaps[..., 0] / scale[:, :1], [0.005, 0.998], axis=1)
        bends = np.linspace(low, high, N_BENDS + 2, axis=1)[:, 1:-1]
        self.center, self.scale, self.bends = (
            np.broadcast_to(table, (n_knots, table.shape[1])) for table in (center, scale, bends)
        )

    def points(self, cloud: Cloud) -> Points:
        """The terms of U at the points of a cloud."""
        z = (cloud.x - self.center[:, None]) / self.scale[:, None]
        z = np.nan_to_num(np.clip(z, -FAR_OUT, FAR_OUT).astype(np.float32))
        bends = self.bends.T[:, None, :, None].astype(np.float32)
        terms = self._inputs.terms(np.ascontiguousarray(np.moveaxis(z, -1, 0)), bends)
        return Points(np.ascontiguousarray(np.moveaxis(terms, 0, -2)), cloud.log_weights)
