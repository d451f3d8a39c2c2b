"""The methods of `Model` that examine a fit."""

from scalespline._model.fitted import Fitted


class Checks:
    _fitted: Fitted
