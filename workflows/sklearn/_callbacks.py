"""The calls that scikit-learn's own searches make to the callbacks of ``set_callbacks``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Callbacks:
    """Does nothing for a search without callbacks, as is every one before scikit-learn 1.9."""

    def __init__(self, search: Any, X: Any, y: Any, sample_weight: Any) -> None:
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        self._search = search
        self._about = {"estimator": search, "X": X, "y": y, "metadata": metadata}
        self._root: Any = None
        self._fits: Any = None

    @contextmanager
    def whole_fit(self) -> Iterator[None]:
        search = self._search
        if hasattr(search, "_init_callback_context") and (
            hasattr(search, "_skl_callbacks") or hasattr(search, "_parent_callback_ctx")
        ):
            self._root = search._init_callback_context(max_subtasks=1 + bool(search.refit))
            self._root.call_on_fit_task_begin(**self._about)
        yield
        if self._root:
            self._root.call_on_fit_task_end(**self._about)

    @contextmanager
    def searching(self, fits: int) -> Iterator[None]:
        if self._root:
            self._fits = self._root.subcontext(
                task_name="search", max_subtasks=fits, sequential_subtasks=False
            )
            self._fits.call_on_fit_task_begin(estimator=self._search)
        yield
        if self._fits:
            self._fits.call_on_fit_task_end(estimator=self._search)

    def hooks(self, number: int) -> dict[str, Any]:
        """The arguments that make `_fit_and_score` call back."""
        if not self._fits:
            return {}
        context = self._fits.subcontext(task_name="candidate-split-evaluation", task_id=number)
        return {"caller": self._search, "callback_ctx": context}

    @contextmanager
    def refitting(self, estimator: Any) -> Iterator[None]:
        if not self._root:
            yield
            return
        context = self._root.subcontext(task_name="refit-with-best-params")
        with context.propagate_callback_context(estimator):
            context.call_on_fit_task_begin(**self._about)
            yield
        context.call_on_fit_task_end(**self._about)
