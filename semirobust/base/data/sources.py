"""The constructor's arguments that a formula and its table stand for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from semirobust.base.data import columns
from semirobust.base.data.formula import split_effects, split_formula, split_instruments
from semirobust.base.numerics import Ints


@dataclass(frozen=True, repr=False, eq=False)
class Context:
    """A table, the ``positions`` of the rows to use, and the caller's names."""

    frame: pd.DataFrame
    positions: Ints
    namespace: Mapping[str, Any]
    formula: str | None


class Terms(NamedTuple):
    """Columns given as formula text. Instruments name the ``endogenous`` terms."""

    text: str
    context: Context
    endogenous: str | None = None


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names a formula may use. Call this directly from ``from_formula``."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace


def subset_positions(frame: pd.DataFrame, subset: Any) -> Ints:
    """The rows that a mask or a list of index labels picks."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, str):
        raise TypeError("subset must be a mask such as df.age > 30, or index labels.")
    if not isinstance(subset, slice | pd.Index):
        values = columns.normalize(columns.as_series(subset, "subset"))
        # A 0 or 1 for every row is a dummy, not rows 0 and 1 over and over.
        dummy = len(values) == len(frame) > 2 and values.dropna().isin([0, 1]).all()
        if dummy or pd.api.types.is_bool_dtype(values.dtype):
            mask = columns.aligned_column(subset, frame.index, "subset")
            return np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False))
    try:
        return pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()
    except KeyError as error:
        raise KeyError(
            f"subset must be a mask, or labels of the data's index: {error.args[0]}"
        ) from None


def formula_arguments(
    context: Context, options: Mapping[str, Any], model: str, accepted: Collection[str]
) -> dict[str, Any]:
    """All the arguments of a constructor whose parameters are called ``accepted``.

    ``y ~ x + [d ~ z] | firm`` gives endog, exog, instruments and absorb. A second
    formula, ``selection="s ~ z"``, gives selection and exog_select.
    """
    outcome, right = split_formula(context.formula)
    right, effects = split_effects(right)
    arguments = dict(options)
    if effects is not None:
        if "absorb" not in accepted:
            cure = f"as dummies, such as C({effects.split('+')[0].strip()})"
            cure = "for the unit as groups=" if "groups" in accepted else cure
            raise ValueError(
                f"'|' has no meaning for {model}, which absorbs no effects by formula. "
                f"Write fixed effects {cure}, and a logical 'or' as I(a | b)."
            )
        if options.get("absorb") is not None:
            raise ValueError("Give the effects after '|' or as absorb=, not both.")
        arguments["absorb"] = Terms(effects, context)
    if (bracketed := split_instruments(right)) is not None:
        if "instruments" not in accepted:
            raise ValueError(
                f"{model} takes no instruments in brackets. Write the terms alone."
            )
        if options.get("instruments") is not None:
            raise ValueError(
                "Give the instruments either in a bracket [d ~ z] or as instruments=, "
                "not both."
            )
        right = bracketed.regressors
        arguments["instruments"] = Terms(
            bracketed.instruments, context, bracketed.endogenous
        )
    elif isinstance(options.get("instruments"), str):
        arguments["instruments"] = Terms(options["instruments"], context)
    if "exog_select" in accepted:
        sides = split_formula(options.get("selection"), "selection")
        arguments["selection"] = Terms(sides[0], context)
        arguments["exog_select"] = Terms(sides[1], context)
    return {"endog": Terms(outcome, context), "exog": Terms(right, context)} | arguments
