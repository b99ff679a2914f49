"""A frequentist estimator: its options, and how it turns a story's data into a statistic."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, Self

from ...data.errors import OptionError, listed, require_choice
from ..estimation.statistic import Statistic
from ..running.run import Run
from .story import StoryType


@dataclass(frozen=True)
class Estimator(ABC, Generic[StoryType]):
    """The base of every frequentist estimator.

    An estimator is a frozen dataclass. Its fields are its options, with their types and defaults,
    and ``__post_init__`` checks them. ``model.fit("name", option=...)`` builds one, and the
    result's record keeps it. Supply ``name`` and ``estimate``.

    Attributes
    ----------
    name : str
        What ``fit(method=)`` calls it.
    is_random : bool
        Whether ``estimate`` uses the seed, which the record then keeps.
    is_path : bool
        Whether it is many fits at once. ``fit`` does not offer such an estimator.
    """

    name: ClassVar[str]
    is_random: ClassVar[bool] = False
    is_path: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, story: StoryType, run: Run) -> Statistic:
        """Estimate the parameters. With the same ``run``, it must give the same numbers.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        Statistic
            With the parameters named as in the story's PyMC model.
        """

    @property
    def tuning(self) -> dict[str, Any]:
        """The options, by name."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def for_story(self, story: StoryType) -> Self:
        """Settle the defaults that depend on the data. By default there are none.

        Parameters
        ----------
        story : Story
            The story that is about to be fitted.

        Returns
        -------
        Estimator
            The one that is used and recorded.
        """
        return self

    def why_unsaved(self) -> str | None:
        """Say if a file cannot hold this estimator's options.

        Returns
        -------
        str or None
            The reason, in a sentence.
        """
        return None


AnyEstimator = Estimator[Any]


def named_estimator(
    offered: Sequence[type[AnyEstimator]], method: str, options: Mapping[str, object]
) -> AnyEstimator:
    """The estimator of that name. An option that is None takes its default."""
    by_name = {each.name: each for each in offered}
    require_choice("method", method, by_name)
    taken = [each.name for each in fields(by_name[method])]
    given = {name: value for name, value in options.items() if value is not None}
    if unused := sorted(given.keys() - taken):
        raise OptionError(
            f"method={method!r} takes {listed(taken) or 'no options'}, but not {listed(unused)}."
        )
    return by_name[method](**given)
