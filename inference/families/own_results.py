"""What a family does with a result that it is handed."""

from ...data.errors import OptionError
from ..labelled.values import to_plain
from ..posteriors.priors import Priors
from ..posteriors.settings import FROM_PYMC
from ..results.estimates import require_parameters
from ..results.record import Record
from ..results.result import Result
from ..running.seeds import Seed
from .estimator import Estimator
from .family import AnyFamily
from .link import with_estimator


def require_own(model: AnyFamily, result: Result) -> None:
    other = result.model
    same = other is model or (
        type(other.story) is type(model.story)
        and other.data.equals(model.data)
        and to_plain(other.story.options()) == to_plain(model.story.options())
    )
    if not same:
        raise OptionError("This result is another model's. Ask result.model instead.")


def require_own_fit(model: AnyFamily, result: Result) -> None:
    """The result of this model's ``fit`` or ``sample``, or a bootstrap of it, and no effect."""
    require_own(model, result)
    require_parameters(result)


def repeat(model: AnyFamily, record: Record, seed: Seed, priors: Priors = None) -> Result:
    """Do with this model what the record says was done, short of effects and bootstraps."""
    method = with_estimator(record, model.estimators).estimator
    if isinstance(method, Estimator):
        if method.is_path:
            raise OptionError("A path is many fits. Pass the fit at each penalty that matters.")
        return model.fit(method.name, seed, **method.tuning)
    if method.name == FROM_PYMC:
        raise OptionError(
            "This posterior is of a PyMC model that you changed, which only you can sample again."
        )
    options = method.tuning
    if priors is not None:
        options["priors"] = priors
    return model.sample(method=method.name, seed=seed, **options)
