"""Changes to a model that the user's function has just built."""

from collections.abc import Mapping

import numpy as np

from ...data.errors import OptionError
from ...inference.posteriors.derived import dims_of
from ...inference.posteriors.priors import Prior
from ...inference.running import imports


def with_priors(
    model: imports.Model, priors: Mapping[str, Prior], shapes: Mapping[str, tuple[int, ...]]
) -> imports.Model:
    """A copy in which these variables have other priors."""
    pm = imports.pymc()
    surgery = pm.model.fgraph
    # PyMC cannot copy starting values, so they are put back afterwards.
    starts = {
        x.name: start for x, start in model.rvs_to_initial_values.items() if start is not None
    }
    model.rvs_to_initial_values.update(dict.fromkeys(model.rvs_to_initial_values))
    graph, old = surgery.fgraph_from_model(model)
    for name, prior in priors.items():
        dims = dims_of(model, model[name])
        sizes = zip(dims, shapes[name], strict=True)
        coords = {dim: model.coords.get(dim) or range(size) for dim, size in sizes}
        with pm.Model(coords=coords, model=None) as alone:
            prior.to_pymc(name, tuple(dims) or None)
        new = surgery.fgraph_from_model(alone)[1][alone[name]]
        try:
            graph.replace(old[model[name]], new, import_missing=True)
        except TypeError as error:
            raise OptionError(f"{prior} does not have the shape of {name}.") from error
    changed = surgery.model_from_fgraph(graph)
    for name in starts.keys() - priors.keys():
        changed.set_initval(changed[name], starts[name])
    return changed


def hide_rows(model: imports.Model, outcome: str, hidden: np.ndarray) -> None:
    """Take these rows' outcomes out of the likelihood. The model keeps its rows, and so any means
    and scales that it took from them, and all folds share one compiled model."""
    pm = imports.pymc()
    variable = model[outcome]
    density = pm.logp(variable, model.rvs_to_values[variable], warn_rvs=False)
    by_row = density.sum(axis=tuple(range(1, density.ndim)))
    with model:
        pm.Potential("left_out", -by_row @ pm.Data("is_left_out", hidden.astype(float)))
