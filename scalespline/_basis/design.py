"""From a formula and the scan to a basis, for any values of the kernels' free parameters."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from scalespline._basis.basis import INTERCEPT, Basis
from scalespline._basis.blocks import Block, Joint, Piece, SparseBlock
from scalespline._basis.copies import with_one_chain
from scalespline._errors import ScalesplineError, check_choice
from scalespline._formula.formula import Atom, Formula, Term, find_label, term_label
from scalespline._parameter import Parameter
from scalespline._terms.copied_factor import CopiedFactor
from scalespline._terms.parametric import FactorTerm
from scalespline._terms.scan_summary import ScanSummary
from scalespline._terms.splines.knots import DESIGNS, distinct_rows
from scalespline._terms.splines.ranks import (
    FEWEST_FOR_A_COPY,
    FULL_INTERACTION_POINTS,
    interaction_ranks,
)
from scalespline._terms.splines.smooths import Smooth
from scalespline._terms.splines.spline import whiten
from scalespline._terms.term import Choices, Context, Marginal, Variables, check_memory
from scalespline._terms.term_kinds import TERMS

KernelParameters = dict[tuple[str, str], float]
"""Values of free kernel parameters, by marginal label and parameter name."""

_MAX_SUBSPACES = 100
_MOST_GROUPS, _LEAST_ROWS_A_GROUP = 20_000, 20  # beside a field in tiles
_MOST_CONTRASTS = 1500  # columns of a factor's smooths, beyond which each level gets its own
_MOST_UNPENALISED_WORK = 3e10  # operations, to carry the levels' constants and slopes through those


def _by_label(given: Mapping[str, Any], atoms: list[Atom], option: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ScalesplineError(f'{option} must be a mapping such as {{"tps(x, y)": points}}.')
    by_label = {atom.label: atom for atom in atoms}
    found: dict[str, Any] = {}
    for key, value in given.items():
        atom = by_label[find_label(key, by_label, f"term for {option}=")]
        if isinstance(value, str) and option == "knots":
            check_choice("design of knots", value, DESIGNS)
        else:
            value = _as_points(value, atom, option)
        found[atom.label] = value
    return found


def _as_points(value: Any, atom: Atom, option: str) -> np.ndarray:
    axes = list(atom.axes)
    if set(axes) <= set(getattr(value, "columns", ())):
        value = value[axes]
    problem = f"{option} for {atom.label} must be finite numbers in shape (count, {len(axes)})."
    try:
        points = np.asarray(value)
        if points.dtype.kind == "M":
            points = (points - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        points = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise ScalesplineError(problem) from None
    points = points[:, None] if points.ndim == 1 else points
    if points.shape[1:] != (len(axes),) or not points.size or not np.isfinite(points).all():
        raise ScalesplineError(problem)
    return points


def _obstacle_to_tiles(formula: Formula, summary: ScanSummary) -> str | None:
    """Beside one field, tiles take dense terms, and groups that have many rows for each level.

    A smooth times a factor may become sparse too, so no smooth may be in an interaction.
    """
    if len(formula.responses) > 1:
        return "its several responses"
    sparse = [a for a in formula.atoms if TERMS[a.kind or a.function].marginal.sparse]
    for term in formula.terms:
        if len(term) > 1 and any(atom.is_smooth or atom in sparse for atom in term):
            return term_label(term)
    first = next((a for a in sparse if (a.kind or a.function) == "field"), None)
    for atom in (each for each in sparse if each != first):
        count = len(summary.levels.get(atom.label, ()))
        if not 0 < count <= min(_MOST_GROUPS, summary.n / _LEAST_ROWS_A_GROUP):
            return atom.label + f", which has {count:,} levels" * bool(count)
    return None


def _copies(formula: Formula, summary: ScanSummary) -> dict[str, int]:
    """For each atom, the most steps or levels that any term crosses it with."""

    def count(atom: Atom) -> int:
        if atom.traits.reads == "steps":
            return len(summary.times[atom.axes[0]])
        return len(summary.levels.get(atom.label, ())) or 1

    return {
        atom.label: max(
            math.prod(count(other) for other in term if other != atom)
            for term in formula.terms
            if atom in term
        )
        for atom in formula.atoms
    }


class Design:
    """The terms' marginals, and their blocks. `ranks` sets k for the smooths that say k="auto"."""

    def __init__(
        self,
        formula: Formula,
        summary: ScanSummary,
        choices: Choices,
        ranks: Mapping[str, int] | None = None,
    ) -> None:
        self.formula, self.summary, self.memory = formula, summary, choices.memory
        smooth_atoms = [atom for atom in formula.atoms if atom.is_smooth]
        named = choices.knots
        if isinstance(named, str):
            check_choice("design of knots", named, DESIGNS)
            named = {atom.label: named for atom in smooth_atoms}
        numeric = [atom for atom in formula.atoms if atom.label not in summary.levels]
        # Other terms' effects would pass for noise and hide detail, and a gauge reads one response.
        alone = len(formula.terms) <= 1 and not (formula.offsets or formula.is_joint)
        settled = replace(
            choices,
            knots=_by_label(named, smooth_atoms, "knots"),
            mesh=_by_label(choices.mesh, numeric, "mesh"),
            obstacle=choices.obstacle or _obstacle_to_tiles(formula, summary),
            gauge=choices.gauge if alone else None,
        )
        copies, responses = _copies(formula, summary), len(formula.responses)
        context = Context(
            **vars(settled), summary=summary, ranks=ranks or {}, copies=copies, responses=responses
        )
        made = {
            atom.label: TERMS[atom.kind or atom.function].design(atom, context)
            for atom in formula.atoms
        }
        self.smooths = {label: each for label, each in made.items() if isinstance(each, Smooth)}
        self._fixed: dict[str, Any] = {k: each for k, each in made.items() if k not in self.smooths}
        self._built: dict[str, tuple[dict[str, float], Marginal]] = {}
        for term in formula.terms:
            self._fixed |= self._copied_factor(term)

    def _copied_factor(self, term: Term) -> dict[str, Marginal]:
        """Its factor in the form that solves level by level, if contrasts would be too many."""
        others = [self._fixed.get(atom.label) for atom in term if atom.label not in self.smooths]
        factors = [each for each in others if isinstance(each, FactorTerm)]
        if len(factors) != 1 or len(others) == len(term) or any(a and a.sparse for a in others):
            return {}
        (factor,), marginals = factors, self._marginals({})
        blocks = list(self._blocks(term, marginals))
        if sum(block.width for block in blocks if block.penalised) <= _MOST_CONTRASTS:
            return {}
        raw = any(Piece(factor.label, "r", factor.size) in block.pieces for block in blocks)
        copied = CopiedFactor(factor.label, factor.levels, factor.shares, raw, False)
        blocks = list(self._blocks(term, marginals | {factor.label: copied}))
        null = factor.size + sum(block.width for block in blocks if not block.penalised)
        if null**2 * sum(b.width for b in blocks if b.penalised) > _MOST_UNPENALISED_WORK:
            copied = replace(copied, even=True, random=True)
        return {factor.label: copied}

    @property
    def free(self) -> dict[tuple[str, str], Parameter]:
        return {
            (label, name): parameter
            for label, smooth in self.smooths.items()
            for name, parameter in smooth.free.items()
        }

    def _marginals(self, shape: KernelParameters) -> dict[str, Marginal]:
        marginals = dict(self._fixed)
        for label, smooth in self.smooths.items():
            values = {k: shape.get((label, k), v.start) for k, v in smooth.free.items()}
            built = self._built.get(label)
            if built is None or built[0] != values:
                built = self._built[label] = (values, smooth.build(values))
            marginals[label] = built[1]
        return marginals

    def basis(self, shape: KernelParameters | None = None) -> Basis:
        """The basis at these kernel parameters; those left out take their starting values."""
        marginals = self._marginals(shape or {})
        blocks = [Block(INTERCEPT, INTERCEPT, ())] * self.formula.intercept
        sparse_blocks: list[SparseBlock] = []
        for block in (
            each for term in self.formula.terms for each in self._blocks(term, marginals)
        ):
            effects = [p for p in block.pieces if p.part == "s" and marginals[p.marginal].sparse]
            if effects:
                carrier = replace(block, pieces=tuple(p for p in block.pieces if p not in effects))
                sparse_blocks += _sparse_blocks([marginals[p.marginal] for p in effects], carrier)
            else:
                blocks.append(block)
        border, sparse_blocks = with_one_chain(sparse_blocks)
        tiled = {block.term for block in sparse_blocks if block.marginals[0].tiled}
        sparse_blocks = sorted(sparse_blocks, key=lambda block: block.term in tiled)
        blocks = sorted(blocks + border, key=lambda block: block.penalised)
        basis = Basis(marginals, ()).only(blocks, sparse_blocks)
        self._check_size(basis)
        return basis

    def with_marginals(self, marginals: Mapping[str, Marginal]) -> "Design":
        """The same design with these in place of some that have no kernel parameters."""
        other = copy.copy(self)
        other._fixed = self._fixed | dict(marginals)
        return other

    def _check_size(self, basis: Basis) -> None:
        if len(basis.subspaces) > _MAX_SUBSPACES:
            raise ScalesplineError(
                f"The model has {len(basis.subspaces)} smoothing parameters; "
                f"the limit is {_MAX_SUBSPACES}."
            )
        if basis.blocks:
            widest = max(basis.blocks, key=lambda block: block.width).label
            check_memory(basis.width, self.memory, f"The model (most of all {widest})")
        if basis.sparse_blocks:
            # They are multiplied with the dense columns, and with their own carriers.
            sizes = {
                block.label: 8.0 * block.width * (basis.width + block.carrier.width)
                for block in basis.sparse_blocks
            }
            size, largest = sum(sizes.values()), max(sizes, key=sizes.__getitem__)
            what = (
                f"The model (most of all {largest}) would have {basis.sparse_width:,} sparse "
                f"columns beside {basis.width:,} dense ones and"
            )
            size /= 2 if basis.stepwise else 1  # its solver makes no copies of them
            in_tasks = 0 if basis.tiled else size
            self.memory.require(what, "Lower k.", 2 * size + 4 * in_tasks, 5 * in_tasks, in_tasks)

    def _blocks(self, term: Term, marginals: Mapping[str, Marginal]) -> Iterator[Block]:
        label = term_label(term)
        smooths = sum(atom.label in self.smooths for atom in term)
        copied = smooths == 1 and any(marginals[atom.label].sparse for atom in term)
        joint_points = None if copied else self._joint_points(term)
        ranks = self._ranks(term, marginals, full=joint_points is not None)
        options = []
        for atom in term:
            marginal = marginals[atom.label]
            if marginal.parametric:
                part = "p" if self._has_margin(term, atom, marginals) else "r"
                options.append([Piece(atom.label, part, marginal.width(part))])
            else:
                widths = {"p": marginal.width("p"), "s": ranks.get(atom.label, marginal.width("s"))}
                options.append(
                    [Piece(atom.label, k, width) for k, width in widths.items() if width]
                )
        # Fewest smooth parts first, and among those [sp] before [ps].
        products = list(itertools.product(*options))[::-1]
        for pieces in sorted(products, key=lambda each: sum(p.part == "s" for p in each)):
            letters = "".join("s" if piece.part == "s" else "p" for piece in pieces)
            smooth = [p for p in pieces if p.part == "s" and p.marginal in self.smooths]
            pieces = _with_copies(pieces, marginals, bool(smooth))
            block = Block(label, f"{label}[{letters}]" if len(term) > 1 else label, pieces)
            if joint_points is not None:
                block = _on_joint_points(block, tuple(smooth), marginals, joint_points)
            yield block

    def _has_margin(self, term: Term, atom: Atom, marginals: Mapping[str, Marginal]) -> bool:
        """As in R: contrasts where the term's margin is in the model, else raw columns.

        Without an intercept, the first factor takes its place. If there is none, a number cannot
        be centred.
        """
        terms = self.formula.terms
        if not self.formula.intercept:
            lone = [(each[0], marginals[each[0].label]) for each in terms if len(each) == 1]
            first = next((a for a, each in lone if each.parametric and each.levels), None)
            if term == (first,) or (first is None and not marginals[atom.label].levels):
                return False
        return frozenset(term) - {atom} in {frozenset(each) for each in ((), *terms)}

    def _own_rank(self, atom: Atom) -> int | None:
        """The k that an interaction sets for itself, if it differs from the main effect's."""
        k = atom.options.get("k")
        main = next((term[0] for term in self.formula.terms if term == (atom,)), None)
        differs = main is None or main.options.get("k") != k
        return int(k) if isinstance(k, float) and differs else None

    def _joint_points(self, term: Term) -> dict[str, np.ndarray] | None:
        """The distinct points of a term's smooths together, if the term is to have full rank."""
        atoms = [atom for atom in term if atom.label in self.smooths]
        if not atoms or len(term) == 1 or not self.summary.sample_is_complete:
            return None
        if not all(self.smooths[a.label].full_rank and not self._own_rank(a) for a in atoms):
            return None
        keys = list(dict.fromkeys(key for atom in atoms for key in atom.axes))
        points = distinct_rows(self.summary.mesh(tuple(keys))[0])
        asked = all(self.smooths[atom.label].atom.options.get("k") == "all" for atom in atoms)
        if not asked and len(points) > FULL_INTERACTION_POINTS:
            return None
        check_memory(len(points), self.memory, term_label(term))
        return dict(zip(keys, points.T, strict=True))

    def _ranks(self, term: Term, marginals: Mapping[str, Marginal], full: bool) -> dict[str, int]:
        atoms = [atom for atom in term if atom.label in self.smooths]
        if len(term) == 1 or full or not atoms:
            return {}
        others = [marginals[atom.label] for atom in term if atom not in atoms]
        columns = math.prod(max(each.width("p"), each.width("s")) for each in others)
        copies = math.prod(each.width("s") for each in others if each.sparse)
        dimensions = [len(atom.arguments) for atom in atoms]
        sparse_term = any(each.sparse for each in others)
        defaults = interaction_ranks(dimensions, columns // copies, copies if sparse_term else None)
        ranks = {}
        for atom, default in zip(atoms, defaults, strict=True):
            width = marginals[atom.label].width("s")
            if sparse_term and not (self.smooths[atom.label].full_rank or "k" in atom.options):
                # A copy's own rows can tell apart no more functions than there are rows.
                default = min(default, max(self.summary.n // copies, FEWEST_FOR_A_COPY))
            everything = width if atom.options.get("k") == "all" else None
            ranks[atom.label] = min(self._own_rank(atom) or everything or default, width)
        return ranks


def _with_copies(
    pieces: tuple[Piece, ...], marginals: Mapping[str, Marginal], smooth: bool
) -> tuple[Piece, ...]:
    """A copied factor's indicators in place of its contrasts, where it multiplies a `smooth`."""
    return tuple(
        Piece(each.label, "s", each.size)
        if isinstance(each := marginals[piece.marginal], CopiedFactor) and (smooth or each.random)
        else piece
        for piece in pieces
    )


def _sparse_blocks(effects: list[Any], carrier: Block) -> Iterator[SparseBlock]:
    """One for each combination of the marginals' parts, which its label names."""
    for parts in itertools.product(*(each.parts or (each,) for each in effects)):
        label = carrier.label + "".join(f"[{each.part}]" for each in parts if each.part)
        yield SparseBlock.of(parts, replace(carrier, label=label))


def _on_joint_points(
    block: Block, pieces: tuple[Piece, ...], marginals: Mapping[str, Marginal], points: Variables
) -> Block:
    """Swap a Kronecker product of smooth `pieces` for its span at the data, if that is smaller."""
    count = len(next(iter(points.values())))
    if len(pieces) < 2 or math.prod(piece.width for piece in pieces) <= count:
        return block
    splines = [marginals[piece.marginal] for piece in pieces]
    anchors = tuple(spline.features(spline.locate(points), "s").T for spline in splines)
    joint = Joint(pieces, anchors, whiten(np.prod([each.T @ each for each in anchors], axis=0)))
    return replace(block, pieces=tuple(p for p in block.pieces if p not in pieces), joint=joint)
