"""The one list of combinations that have no meaning. All others are solved."""

from typing import Any

import numpy as np

from ._terms import Prior


def require_meaning(stated: Any, dtype: np.dtype[Any]) -> None:
    """Check a `Statement` whose model has this dtype."""
    misfits, priors = stated.misfit, stated.priors
    if not misfits or any(isinstance(summand.term, Prior) for summand in misfits):
        raise ValueError(
            f"There is no meaning in {stated.caption()}: a Prior, or a term of weight 0, cannot be "
            "a misfit. Use a term such as L2(); for correlated errors, pass data_covariance."
        )
    for summand in misfits:
        summand.term._require_role("misfit")
    for piece in stated.penalty:
        piece.loss._require_role("penalty")
    if len({prior.name for prior in priors}) < len(priors):
        raise ValueError("A penalty can hold one Prior. For a sum of fields, use Prior(C1 + C2).")

    counts = [summand.name for summand in misfits if not summand.term._needs_sigma]
    shared = sum(summand.name in counts for summand in misfits) > len(set(counts))
    if counts and (
        shared or stated.errors == "data_covariance" or (None in counts and stated.errors)
    ):
        raise ValueError(
            "Counts carry their own errors, so Poisson takes no sigma or data_covariance, and "
            "adds to no other misfit. For mixed data, name the blocks of a VStack."
        )
    if dtype.kind == "c" and (stated.bounds or stated.constraints or counts):
        subject = "Bounds" if stated.bounds else "Constraints" if stated.constraints else "Counts"
        raise ValueError(
            f"{subject} need a real model, and this one is complex. For a real model behind "
            "complex data, solve with G @ RealPart(G.model_shape)."
        )
    if stated.nonlinear and not all(piece.loss._valued for piece in stated.penalty):
        raise ValueError(
            "A nonlinear fit judges each step by J, and a Proximal with no value leaves J unknown. "
            "Give it one: Proximal(prox, value)."
        )
    if stated.remote is not None:
        (_, loss, block), *others = misfits
        plain = loss._power == 2 and not (others or block or loss._operator)
        if priors or not plain or stated.errors == "data_covariance":
            raise ValueError(
                "Data that stay on the cluster allow the misfit L2() with sigma, and no Prior. For "
                "anything else, bring d to this process as a NumPy array."
            )
