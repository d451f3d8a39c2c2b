"""The posterior of a model in which a kriged field stands in for one smooth and the intercept."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

from scalespline._basis.basis import INTERCEPT
from scalespline._basis.blocks import Inputs
from scalespline._errors import ScalesplineError
from scalespline._fitted.fitted import FineScale
from scalespline._posterior.evaluator import MeanAndVariance, Pixels
from scalespline._posterior.posterior import Posterior


@dataclass(frozen=True)
class KrigedPosterior(Posterior):
    """Where the intercept is not wanted, `shift` takes it out of the field again."""

    detail: FineScale
    shift: float

    @classmethod
    def of(cls, plain: Posterior, detail: FineScale, shift: float = 0.0) -> Self:
        own = {each.name: getattr(plain, each.name) for each in fields(Posterior)}
        return cls(**own, detail=detail, shift=shift)

    def only(self, labels: Collection[str]) -> Posterior:
        plain = Posterior(*(getattr(self, each.name) for each in fields(Posterior))).only(labels)
        if self.detail.term not in labels:
            return plain
        return self.of(plain, self.detail, 0.0 if INTERCEPT in labels else -self.mean[0])

    @cached_property
    def _others(self) -> Posterior:
        labels = {block.label for block in self.basis.all_blocks}
        return self.only(labels - {self.detail.term, INTERCEPT})

    @property
    def roughness(self) -> float:
        return self._others.roughness

    def require_columns(self, what: str) -> None:
        raise ScalesplineError(
            f"This model's detail gives no {what}. Fit it again with field(x, y)."
        )

    def at(self, inputs: Inputs, n: int, spread: bool) -> MeanAndVariance:
        """The other terms are centred, so their errors are taken as independent of the field's."""
        mean, variance = self._others.at(inputs, n, spread)
        points = self.detail.chart.embed(inputs[self.detail.term])
        surface, added = self.detail.field.predict(points, se=spread)
        return mean + (surface + self.shift), variance + added if spread else variance

    def on_grid(self, pixels: Pixels, spread: bool) -> None:
        return None
