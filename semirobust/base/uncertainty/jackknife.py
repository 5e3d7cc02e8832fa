"""Refits without each cluster in turn."""

import dataclasses
from typing import NamedTuple

import numpy as np

from semirobust.base.bootstrap import Deletions, Draws, Refit, run_bootstrap
from semirobust.base.numerics import Floats, Ints


class Jackknife(NamedTuple):
    """The refits, and the clusters whose deletion gave trouble."""

    draws: Draws | None  # None if any failed
    retried: Ints  # without these there is no fit, but with a trace of them there is
    failed: Ints


def run_jackknife(
    refit: Refit,
    params: Floats,
    plan: Deletions,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> Jackknife:
    """Delete each of the plan's clusters. The first of the draws is the estimate."""
    found = np.full((len(plan.deleted), len(params)), np.nan)

    def attempt(plan: Deletions, numbers: Ints) -> Ints:
        """Fill in some of the refits, and return those that failed."""
        part = Deletions(plan.clusters, plan.deleted[numbers], plan.traced[numbers])
        draws = run_bootstrap(
            refit,
            part,
            len(params),
            reps=len(numbers),
            n_jobs=n_jobs,
            progress=progress,
        )
        found[numbers[draws.numbers]] = draws.params
        return np.delete(numbers, draws.numbers)

    failed = attempt(plan, np.arange(len(found)))
    retried = failed[~plan.traced[failed]]
    if retried.size:
        plan = dataclasses.replace(plan, traced=plan.traced.copy())
        plan.traced[retried] = True
        failed = np.union1d(np.setdiff1d(failed, retried), attempt(plan, retried))
    draws = None
    if not failed.size:
        whole = Deletions(
            plan.clusters, np.append(-1, plan.deleted), np.append(False, plan.traced)
        )
        numbers = np.arange(len(whole.deleted))
        draws = Draws(np.vstack([params, found]), numbers, len(numbers), whole)
    return Jackknife(draws, plan.deleted[retried], plan.deleted[failed])
