"""gam."""

from typing import Any

import numpy as np

from subsetreg.arguments import flag, whole_number
from subsetreg.design.assemble import from_terms
from subsetreg.design.build import read_formula
from subsetreg.design.evaluate import Evaluator, TransformState, callers_variables
from subsetreg.design.frames import Table
from subsetreg.design.parser import Node
from subsetreg.design.rows import RowOptions, set_aside
from subsetreg.exceptions import DataWarning, FitWarning, listed, warn
from subsetreg.families.family import family_and_data_in_any_order
from subsetreg.fits.gam import Gam, additive_family, separation
from subsetreg.models.glm import model_for
from subsetreg.parallel import serial_algebra
from subsetreg.smooths.basis import BASIS_SIZE, thin_plate


def _read_smooth(node: Node, evaluator: Evaluator) -> tuple[Node, int]:
    """Return the variable and the basis size of s(x) or s(x, k=)."""
    options = {
        part.value: evaluator.value(part.parts[0]) for part in node.parts if part.kind == "keyword"
    }
    variables = [part for part in node.parts if part.kind != "keyword"]
    if len(variables) != 1 or not set(options) <= {"k", "bs"} or options.get("bs", "tp") != "tp":
        raise ValueError(
            f"formula has {node}. A smooth is a thin-plate spline of one variable: s(x) or s(x, k=5)."
        )
    size = options.get("k", -1)
    return variables[0], BASIS_SIZE if size == -1 else whole_number(size, f"k in {node}", 3, 200)


@family_and_data_in_any_order
@serial_algebra
def gam(
    formula: str, data: Any, family: Any = "gaussian", weights: Any = None, select: bool = False
) -> Gam:
    """Fit a generalised additive model, as mgcv does by default.

    Smoothing parameters minimise GCV for the gaussian family, and UBRE for the others.

    Parameters
    ----------
    formula : str
        With smooths ``s(x)`` or ``s(x, k=5)``, linear terms, factors and offsets. A smooth's basis
        shrinks to the number of distinct values, and is a straight line for two.
    data : DataFrame or dict
    family : {"gaussian", "binomial", "poisson"}
    weights : array-like of shape (n,) or str, optional
        Rows of weight 0 still shape the bases.
    select : bool
        Whether each smooth's straight line is penalised too, so that it can vanish.

    Returns
    -------
    Gam
        With ``summary``, ``predict``, ``plot``, ``coef``, ``fitted``, ``logLik``, ``AIC``, ``BIC``,
        ``deviance``, ``edf``, ``gcv_ubre`` and ``sp``.

    Examples
    --------
    >>> fit = sr.gam("Ozone ~ s(Temp) + Wind", sr.datasets.load("AirQuality"))
    >>> round(fit.edf, 1)
    5.1
    """
    family = additive_family(family)
    select = flag(select, "select")
    table = Table(data)
    evaluator = Evaluator(table, TransformState(), callers_variables())
    options = RowOptions(weights=weights)
    terms = set_aside(read_formula(formula, table), evaluator, options)
    sizes = {}
    for number, node in enumerate(terms.variables):
        if (node.kind, node.value) == ("call", "s"):
            if any(number in term and len(term) > 1 for term in terms.terms):
                raise ValueError(
                    f"formula has {node} in an interaction. A smooth must be a term by itself."
                )
            terms.variables[number], sizes[number] = _read_smooth(node, evaluator)
    design = from_terms(terms, evaluator, options)
    model = model_for(design, family)
    smooths = {}
    spec = design.spec
    if not design.labels:
        raise ValueError("formula has no terms and no intercept. Add one.")
    for term, (number, *_) in enumerate(terms.terms):
        if number in sizes:
            if number in spec.codings or spec.widths[term] > 1:
                raise ValueError(
                    f"s({spec.names[number]}) needs one numeric column. Leave out s() for a factor."
                )
            if basis := thin_plate(design.x[:, spec.assign == term][:, 0], sizes[number]):
                smooths[term] = basis
    if len({spec.term_labels[term] for term in smooths}) < len(smooths):
        raise ValueError("formula has two smooths of one variable. Keep one of them.")
    columns = model.independent(np.arange(len(design.labels)))
    if aliased := [label for j, label in enumerate(design.labels) if j not in columns]:
        warn(
            f"Constant, or as a straight line dependent on earlier terms: {listed(aliased)}. The fit "
            "is sound, but how these terms share it is arbitrary.",
            DataWarning,
        )
    fit = Gam(model, range(len(terms.terms)), smooths, select)
    if diagnosis := model.diagnose(columns) or separation(model, fit.fitted().to_numpy()):
        warn(f"The model with {listed(spec.term_labels)} {diagnosis}", FitWarning)
    return fit
