"""What the results of MDep and MMD share: the check against their partial forms."""

import numpy as np

from semirobust.base.exceptions import IdentificationWarning
from semirobust.base.numerics import Floats
from semirobust.iv.results import InstrumentResults
from semirobust.shared.instruments import STRONG_F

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
        strength = self._report_first_stage()
        if not strength >= STRONG_F:
            self._covariance.report.note(
                "There is no excluded instrument, or the first-stage F is low. The "
                "estimate rests on nonlinear dependence, perhaps on the exogenous "
                "regressors alone, and so on the equation's exact form."
            )
        comparable = model._link("index_link") is None and model._net.controls.rank > 1
        if comparable and model._has_partial_form and np.isfinite(self.bse).all():
            self._check_against_partial_form(influence)

    def _check_against_partial_form(self, influence: Floats | None) -> None:
        """Warn if the controls supply most of the precision, or move the estimate."""
        model, criterion = self.model, self.model._criterion
        try:
            problem = model._partial_problem()
            direction = criterion.minimize(problem).direction
            parts = criterion.linearize(problem, direction)
            theirs = model._cells.influence(problem.influence(direction, parts))
        except np.linalg.LinAlgError:  # no partial form; the note above has said why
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
        if not (borrowed | moved).any():
            return
        place = int((borrowed | moved).argmax())
        how = "supplies most of its precision" if borrowed[place] else "moves it"
        self._covariance.report.warn(
            IdentificationWarning,
            f"The estimate for {model._endogenous[place]!r} rests on the controls: "
            f"their nonlinear relation with it {how}, and it is right only if the "
            "equation's form is exact. The excluded instruments alone give "
            f"{partial[place]:.4g} (standard error {alone[place]:.3g}). Use "
            f"{criterion.name}, which relies on those alone.",
        )
