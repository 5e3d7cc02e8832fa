"""What the results of MDep and MMD share: the check against their partial forms."""

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.iv.results import InstrumentResults

# An estimate whose variance is under this share of its partial form's takes most of its
# information from the controls.
_OWN_SHARE = 0.5
# Chance puts two estimates of one coefficient this many errors apart once in 370 fits.
_APART = 3.0


class DistanceResults(InstrumentResults):
    """The results of a model that counts its controls among the instruments."""

    @property
    def intercept(self) -> float:
        """The additive constant, on the scale of the outcome's link."""
        return float(self._estimate.extras["intercept"])

    def _review(self, influence: Floats | None) -> None:
        model = self.model
        if not model._endogenous:
            return
        if model._has_partial_form:
            self._check_first_stage("distance")
        else:
            self._covariance.report.flag("first_stage", variant="distance")
        comparable = model._link("index_link") is None and model._net.controls.rank > 1
        if comparable and model._has_partial_form and np.isfinite(self.bse).all():
            self._check_against_partial_form(influence)

    def _check_against_partial_form(self, influence: Floats | None) -> None:
        """Whether the controls supply most of the precision, or move the estimate."""
        model, criterion = self.model, self.model._criterion
        try:
            problem = model._partial_problem()
            direction = criterion.minimize(problem).direction
            parts = criterion.linearize(problem, direction)
            theirs = model._cells.influence(problem.influence(direction, parts))
        except (
            np.linalg.LinAlgError
        ):  # no partial form; the first stage's note says why
            return
        if influence is None:
            influence = self._influence_rows()
        if influence is None:
            return
        columns = model._regression.split.endogenous
        ours, partial = influence[:, columns], problem.theta(direction)
        own, alone, between = (
            np.sqrt(np.abs(np.diag(self._covariance.of_influence(rows))))
            for rows in (ours, theirs, ours - theirs)
        )
        gaps = np.abs(self.params[columns] - partial)
        borrowed = own**2 < _OWN_SHARE * alone**2
        moved = gaps > np.maximum(_APART * between, own)
        failed, shares = borrowed | moved, (own / alone) ** 2
        place = int(failed.argmax() if failed.any() else shares.argmin())
        self._covariance.report.check(
            "rests_on_controls",
            shares[place],
            below=_OWN_SHARE,
            failed=failed[place],
            subject=model._endogenous[place],
            how="supplies most of its precision" if borrowed[place] else "moves it",
            partial=partial[place],
            error=alone[place],
            other=criterion.name,
        )
