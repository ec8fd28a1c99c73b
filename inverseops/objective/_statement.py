"""What the user stated, read and checked once. Every linear problem of a call comes from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core._arrays import Array, as_generator, at_precision, is_complex
from ..core._dottest import require_adjoint
from ..core._errors import warn
from ..core._foreign import as_operator
from ..core._labels import by_names, named_grid
from ..core._operator import Operator
from ..core._parts import Identity, RealPart
from ..core._stacks import require_same_order
from ..core._vectors import dot
from ._assembly import assemble, misfit_terms
from ._blocks import Blocks, Summand
from ._constraints import Limits, read_constraints
from ._counted import Counted
from ._groups import TV
from ._inputs import read_batch, read_bounds, read_data, read_whitening
from ._pieces import Box, Piece, value_at
from ._problem import Problem
from ._remote import RemoteData
from ._terms import Prior


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The user's problem, with its observed data, blocks, batch axis and free parameters.

    `column`, `linearised` and `changed` narrow it down, until `problem` is one linear problem.
    """

    forward: Counted  # For a nonlinear model, this only lays out the blocks until it is linearised.
    nonlinear: Any  # This is the `NonlinearOperator`, if there is one.
    data: Any  # A batch has a last axis of data sets. It is None if `remote` holds them.
    remote: RemoteData | None
    precision: np.dtype[Any]
    misfit: Sequence[Summand]
    penalty: Sequence[Piece]
    priors: Sequence[Summand]
    errors: str | None  # This is the keyword that gave the errors, if one did.
    whitening: Operator
    reference: Array | None
    unreferenced: frozenset[Any]  # These blocks were given no reference. None names the whole.
    bounds: Box | None
    constraints: tuple[Limits, ...]
    start: Array | None
    earlier: Any  # This is the `Result` that was given as the start, if one was.
    mu: Any  # This is as it was given. `weights` has it with the defaults filled in.
    by_block: bool  # The penalty was given as a dict.
    check_adjoint: bool
    caption: Callable[[], str]
    count: int = 0  # This is the number of data sets, or 0 if d is no batch.
    by_column: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    weights: Mapping[Any, Any] = field(default_factory=dict)  # Each is a number or a rule's name.
    fits_noise: bool = False  # No mu scales the priors, so the noise has to be found.
    fitted_means: tuple[slice, ...] = ()
    fitted: Mapping[Any, Any] = field(
        default_factory=dict
    )  # A fit of the priors starts from these.
    offset: Array | None = None
    assembled: Problem | None = None  # This is `problem`, where it is on hand already.

    @cached_property
    def problem(self) -> Problem:
        return self.assembled or assemble(self)

    @property
    def errors_known(self) -> bool:
        return self.errors is not None or not all(s.term._needs_sigma for s in self.misfit)

    @property
    def penalised(self) -> list[Any]:
        """The names of the blocks that have a penalty. None names the whole."""
        return [*dict.fromkeys([p.name for p in self.penalty] + [p.name for p in self.priors])]

    def changed(self, assembled: Problem | None = None, **fields: Any) -> Statement:
        return replace(self, assembled=assembled, **fields)

    def at(self, weights: Mapping[Any, Any], **fields: Any) -> Statement:
        """With other weights on the penalty, which leave `problem` and its factors as they are."""
        assembled = vars(self).get("problem", self.assembled)
        return replace(self, weights=weights, assembled=assembled, **fields)

    def with_priors_of(self, fitted: Statement | None) -> Statement:
        """With the priors, the means and the noise that were fitted for another linearisation."""
        names = "priors", "penalty", "reference", "fitted_means", "whitening", "errors"
        return self.changed(**{name: getattr(fitted, name) for name in names}) if fitted else self

    def column(self, j: int, assembled: Problem | None = None) -> Statement:
        own = {name: values[j] for name, values in self.by_column.items()}
        data = self.data[..., j].copy()
        return self.changed(data=data, count=0, by_column={}, assembled=assembled, **own)

    def linearised(self, model: Array, predicted: Array, J: Operator, check: bool) -> Statement:
        """About a model at which the forward model gives ``predicted`` and has the Jacobian J."""
        if not is_complex(model) and (is_complex(J) or is_complex(self.data)):
            J = J @ RealPart(J.model_shape)
        if not np.isfinite(offset := predicted - J @ model).all():
            raise ValueError(
                f"The Jacobian of {self.nonlinear._caption()} returns NaN or infinity at a model "
                "where the forward model is finite. Mend it, or keep away from there with bounds."
            )
        forward = Counted.of(J, check and self.check_adjoint, self.forward)
        return self.changed(forward=forward, offset=offset, start=model)

    def signature(self) -> list[float]:
        """The value of each term at a random point, by which two objectives can be told apart."""
        rng, shape = as_generator(None), self.forward.model_shape
        m, v = rng.random(shape), self.whitening._push(rng.random(self.forward.data_shape))
        values = [p.value(p.residual(m)) if p.loss._valued else math.nan for p in self.penalty]
        for weight, prior, _ in self.priors:
            probe = rng.random(prior._covariance.model_shape)
            values.append(dot(probe, prior._covariance._push(probe).reshape(probe.shape)) / weight)
        return [self.by_block, *values, value_at(misfit_terms(self), v)]


def state(
    G: Any, d: Any, misfit: Any, penalty: Any, mu: Any, options: Mapping[str, Any], F: Any = None
) -> Statement:
    """Read the arguments of a solver. With a nonlinear ``F``, G is its layout."""
    G, check = as_operator(G), options.get("check_adjoint", True)
    forward = Counted(G) if F else Counted.of(G, check)
    models, sides = Blocks(G, "model"), Blocks(G, "data")
    misfits = _simplest(sides.summands(misfit, "misfit"), len(sides.shapes))
    penalties = models.summands(penalty, "penalty")
    _warn_of_flat_tv(G, penalties)
    losses = [s for s in penalties if not isinstance(s.term, Prior)]
    pieces = [summand.piece(G.model_shape, "the model").padded() for summand in losses]
    priors = [s.term._covariance for s in penalties if isinstance(s.term, Prior)]
    operators = [G, F or G, *(piece.operator for piece in pieces), *priors]
    grid = named_grid((n for A in operators for n in A._all_nodes()), G.model_shape)
    d, options = _on_grid(grid, G.data_shape, d, options)

    sigma, covariance = options.get("sigma"), options.get("data_covariance")
    remote = getattr(G, "_remote_data", lambda d, sigma: None)(d := sides.data(d), sigma)
    batch = None if remote else read_batch(G, d)
    data = None if remote else read_data(G, d) if batch is None else batch
    precision = (data if remote is None else remote).dtype  # type: ignore[union-attr]
    working = np.dtype(float) if F else precision  # Steps are judged by small changes in J.
    counts = [s.block for s in misfits if s.block and not getattr(s.term, "_needs_sigma", True)]

    def whitening(sigma: Any) -> Operator:
        if remote:
            return Identity(G.data_shape)
        sigma = sides.sigma(sigma, counts if covariance is None else [])
        return read_whitening(sigma, covariance, G.data_shape)

    start, reference = options.get("start"), options.get("reference")
    earlier = start if hasattr(start, "converged") else None
    if earlier is not None:
        named = models.shapes and getattr(earlier, "parts", {}).keys() == models.shapes.keys()
        start = earlier.parts if named else earlier.model

    count, fields, by_column = 0 if batch is None else batch.shape[-1], {}, {}
    readers: dict[str, tuple[Any, Blocks, Any, Callable[[Any], Any]]] = {
        "whitening": (sigma, sides, None, whitening),
        "reference": (reference, models, None, lambda m: models.model(m, "reference", working)),
        "start": (start, models, None, lambda m: models.model(m, "start", float)),
        "mu": (mu, models, (), lambda mu: mu),
    }
    for name, (given, blocks, shape, read) in readers.items():
        if count and (columns := blocks.by_column(given, count, shape)):
            by_column[name] = [*map(read, columns)]
        fields[name] = by_column[name][0] if name in by_column else read(given)
    if earlier is not None and earlier.batched:
        by_column["earlier"] = earlier

    bounds = read_bounds(models.bounds(options.get("bounds")), G.model_shape, working)
    constraints = read_constraints(options.get("constraints"), G.model_shape, bounds, check, grid)
    for summand in misfits + losses if check else ():
        if (W := getattr(summand.term, "_operator", None)) is not None:
            require_adjoint(W)
    require_same_order([G, *(piece.operator for piece in pieces), *(C for C, _ in constraints)])
    names = {None, *models.shapes}
    if reference is not None:
        names = names - reference.keys() - {None} if isinstance(reference, Mapping) else set()
    return Statement(
        forward=forward,
        nonlinear=F,
        data=at_precision(data, working) if F else data,
        remote=remote,
        precision=precision,
        misfit=misfits,
        penalty=pieces,
        priors=[s for s in penalties if isinstance(s.term, Prior)],
        errors="data_covariance" if covariance is not None else None if sigma is None else "sigma",
        unreferenced=frozenset(names),
        bounds=bounds,
        constraints=constraints,
        earlier=earlier,
        by_block=isinstance(penalty, Mapping),
        check_adjoint=check,
        caption=lambda: f"the misfit {misfit!r} with the penalty {penalty!r}",
        count=count,
        by_column=by_column,
        **fields,
    )


def _on_grid(grid: Any, data_shape: Any, d: Any, given: Mapping[str, Any]) -> tuple[Any, Any]:
    """The data and the options, with every labelled array turned to the grid's order."""
    options = {
        **given,
        **{k: by_names(given.get(k), grid) for k in ("start", "reference", "bounds")},
    }
    if grid is not None and data_shape == grid.shape:
        d, options["sigma"] = (by_names(v, grid, strict=False) for v in (d, given.get("sigma")))
    return d, options


def _simplest(misfits: list[Summand], blocks: int) -> list[Summand]:
    """The same loss of each entry in every block is that loss of all of the data."""
    if not blocks or len({s.name for s in misfits}) != blocks or len(misfits) != blocks:
        return misfits
    kinds = {block and term._kind(weight, block.shape) for weight, term, block in misfits}
    return [misfits[0]._replace(block=None)] if len(kinds) == 1 and None not in kinds else misfits


def _warn_of_flat_tv(G: Operator, penalties: list[Summand]) -> None:
    if any(isinstance(term, TV) and block is None for _, term, block in penalties):
        stacks = (node for node in G._all_nodes() if getattr(node, "_stacks_model", False))
        if any(stack.model_shape == G.model_shape and len(stack._operands) > 1 for stack in stacks):
            warn(
                "TV takes this stacked model for one long line, across its blocks and whatever "
                "their shapes. Name the blocks, as in HStack({'image': A, 'trend': B}), and pass "
                "penalty={'image': TV()}."
            )
