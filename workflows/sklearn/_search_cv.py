"""`DaskOptSearchCV`: the estimator, its arguments and its fitted attributes.

scikit-learn's `BaseSearchCV` gives it its methods, its routing and ``cv_results_``. Its `fit` is
replaced, since that waits for whole batches, and gives up on a batch whose fits all fail.
"""

import copy
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import _fit_context, clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.model_selection._search import BaseSearchCV
from sklearn.model_selection._validation import (
    _insert_error_scores,
    _warn_or_raise_about_fit_failures,
)
from sklearn.utils import check_random_state, indexable
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import _check_method_params

from dask_opt import InputError
from dask_opt.storage.runs import StudyMeta
from dask_opt.workflows import ClusterError, RunOptions
from dask_opt.workflows.sklearn._callbacks import Callbacks
from dask_opt.workflows.sklearn._candidates import Candidate, objective_name
from dask_opt.workflows.sklearn._dimensions import describe
from dask_opt.workflows.sklearn._fingerprint import fingerprint
from dask_opt.workflows.sklearn._fits import CrossValidation
from dask_opt.workflows.sklearn._loop import LoopSettings, SearchLoop
from dask_opt.workflows.sklearn._placement import open_runner, reference_to
from dask_opt.workflows.sklearn._space import SearchSpace
from dask_opt.workflows.sklearn._study import FINGERPRINTS, SearchStudy, open_study

_Space = Mapping[str, Any] | Sequence[Mapping[str, Any]]
_SPACE_NAMES = {"space", "param_distributions"}


class DaskOptSearchCV(BaseSearchCV):
    """Search an estimator's parameters by Bayesian optimisation, in place of `RandomizedSearchCV`.

    It takes that class's arguments, and has its methods and fitted attributes.

    Parameters
    ----------
    estimator : estimator
    space : dict or list of dict
        For each parameter a list, a SciPy distribution, or a `Real`, `Integer`, `Ordinal` or
        `Categorical`. Of a list of dicts, each candidate comes from one.
    param_distributions : dict or list of dict
        scikit-learn's name for `space`. Give one of the two.
    n_iter : int
        How many candidates to try. None is tried twice, so a small space gives fewer.
    cv : int, splitter or iterable of (train, test)
        Every candidate gets the same folds.
    scoring : str, callable, list or dict, optional
        Of several scores, the search maximises the one that `refit` names, or else the first.
    random_state : int, RandomState or None
        The same number gives the same candidates, wherever and however fast the fits run, as
        long as the batches have the same size.
    client : distributed.Client, optional
        Run the fits on this cluster. The data goes to each worker once.
    n_jobs : int, optional
        Without a client, how many processes may run fits: None for one, -1 for one a core.
        They start only if the search is long enough to gain by them.
    out : path, optional
        Keep a study in this directory, and resume it if it is there. Else no file is written.
    batch_size : int, optional
        How many candidates are proposed together. Two batches run at a time. By default it is
        2, or enough to fill the workers, and grows in a long search.
    refit, verbose, error_score, return_train_score
        As for `RandomizedSearchCV`.
    pre_dispatch : int or str
        Accepted, and not needed: a fit that waits holds no copy of the data.

    Attributes
    ----------
    cv_results_ : dict of arrays
        A row for each candidate, in the order in which they were proposed.
    best_estimator_, best_params_, best_score_, best_index_, scorer_, n_splits_, refit_time_
        As for `RandomizedSearchCV`, like its other attributes.

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> space = {"C": loguniform(0.01, 100), "kernel": ["linear", "rbf"]}
    >>> search = DaskOptSearchCV(SVC(), space, n_iter=10).fit(*load_iris(return_X_y=True))
    >>> sorted(search.best_params_), bool(search.best_score_ > 0.95)
    (['C', 'kernel'], True)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **BaseSearchCV._parameter_constraints,
        "space": [Mapping, list, tuple, None],
        "param_distributions": [Mapping, list, tuple, None],
        "n_iter": [Interval(Integral, 1, None, closed="left")],
        "random_state": ["random_state"],
        "client": "no_validation",
        "out": [str, os.PathLike, None],
        "batch_size": [Interval(Integral, 1, None, closed="left"), None],
    }

    def __init__(
        self,
        estimator: Any,
        space: _Space | None = None,
        *,
        param_distributions: _Space | None = None,
        n_iter: int = 50,
        cv: Any = 3,
        scoring: Any = None,
        random_state: int | np.random.RandomState | None = 0,
        client: Any = None,
        n_jobs: int | None = None,
        out: str | os.PathLike[str] | None = None,
        batch_size: int | None = None,
        refit: Any = True,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        error_score: float | str = np.nan,
        return_train_score: bool = False,
    ) -> None:
        self.space = space
        self.param_distributions = param_distributions
        self.n_iter = n_iter
        self.random_state = random_state
        self.client = client
        self.out = out
        self.batch_size = batch_size
        super().__init__(
            estimator=estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A new space replaces the old, by whichever name that was given."""
        if any(params.get(name) is not None for name in _SPACE_NAMES):
            params = dict.fromkeys(_SPACE_NAMES) | params
        return super().set_params(**params)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": reference_to(self.client)}

    def __sklearn_clone__(self) -> Self:
        # A clone shares the client. It copies a space whole, since a `when` may hold the same
        # objects as another entry.
        bare: Any = object.__new__(type(self))
        vars(bare).update(vars(self), **dict.fromkeys(["client", *_SPACE_NAMES]))
        twin = super(DaskOptSearchCV, bare).__sklearn_clone__()
        vars(twin).update({name: copy.deepcopy(getattr(self, name)) for name in _SPACE_NAMES})
        twin.client = self.client
        return twin

    @_fit_context(prefer_skip_nested_validation=False)
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Run the search, and refit the best candidate on all the data.

        Parameters
        ----------
        X, y : array, DataFrame or sparse matrix
            As the estimator takes them.
        **params
            ``groups`` for the splitter, and the estimator's fit parameters, such as
            ``sample_weight``. With metadata routing, whatever was requested.
        """
        space = SearchSpace(self._given_space())
        validation = self._cross_validation(X, y, params)
        callbacks = Callbacks(self, validation.X, validation.y, params.get("sample_weight"))
        with callbacks.whole_fit():
            with self._open_study(space, validation) as study:
                candidates = self._search(space, validation, study, callbacks)
                self._conclude(candidates, validation, study)
            if self.refit:
                self._refit(validation, callbacks)
        return self

    def _given_space(self) -> _Space:
        given = [each for each in (self.space, self.param_distributions) if each is not None]
        if len(given) != 1:
            raise InputError("give either space or param_distributions, which mean the same")
        return given[0]

    def _cross_validation(self, X: Any, y: Any, params: dict[str, Any]) -> CrossValidation:
        scorer, _ = self._get_scorers()
        X, y = indexable(X, y)
        routed = self._get_routed_params_for_fit(_check_method_params(X, params=params))
        splitter = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        if not (folds := list(splitter.split(X, y, **routed.splitter.split))):
            raise InputError("cv gave no folds. If it is a generator, it has been used up")
        return CrossValidation(
            estimator=clone(self.estimator),
            X=X,
            y=y,
            folds=folds,
            scorer=scorer,
            fit_params=dict(routed.estimator.fit),
            score_params=dict(routed.scorer.score),
            return_train_score=self.return_train_score,
            error_score=self.error_score,
            verbose=self.verbose,
            n_iter=self.n_iter,
        )

    def _scorer_name(self) -> str:
        """The score that guides the search, as ``cv_results_`` names it."""
        if self.scoring is None or isinstance(self.scoring, str):
            return "score"
        if isinstance(self.refit, str):
            return self.refit
        return "score" if callable(self.scoring) else next(iter(self.scoring))

    def _open_study(
        self, space: SearchSpace, validation: CrossValidation
    ) -> AbstractContextManager[SearchStudy]:
        seed: Any = self.random_state
        seed = int(
            seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        )
        if self.out is None:
            return nullcontext(SearchStudy(seed))
        objective = objective_name(self._scorer_name())
        reporting = [objective, self.error_score, self.return_train_score]
        inputs = {
            "data": [validation.X, validation.y],
            "folds": validation.folds,
            "fit parameters": [validation.fit_params, validation.score_params],
            "estimator": validation.estimator,
            "scoring": [self.scoring, *reporting],
            "space": self._given_space(),
        }
        meta: StudyMeta = {
            "name": type(self.estimator).__name__,
            "objective": describe(self.estimator),
            "space": space.stored.to_json(),
            "direction": "maximize",
            "objectives": {objective: "maximize"},
            "constraints": [],
            "seed": seed,
            "budget": int(self.n_iter),
            "settings": {FINGERPRINTS: {name: fingerprint(v) for name, v in inputs.items()}},
        }
        return open_study(RunOptions(out=self.out).directory("tune"), meta)

    def _search(
        self,
        space: SearchSpace,
        validation: CrossValidation,
        study: SearchStudy,
        callbacks: Callbacks,
    ) -> list[Candidate]:
        n_splits = len(validation.folds)
        settings = LoopSettings(
            n_iter=self.n_iter,
            n_splits=n_splits,
            batch_size=self.batch_size,
            scorer=self._scorer_name(),
            hooks=callbacks.hooks,
        )
        loop = SearchLoop(space, study, settings)
        fits = loop.fits_left
        if self.verbose > 0:
            count = fits // n_splits
            print(f"Fitting {n_splits} folds for each of {count} candidates, totalling {fits} fits")
        with callbacks.searching(fits):
            if fits:
                self._run(loop, validation)
        if (count := len(loop.candidates)) < self.n_iter:
            warnings.warn(
                f"The total space of parameters {count} is smaller than n_iter={self.n_iter}. "
                f"Running {count} iterations.",
                stacklevel=4,
            )
        return loop.candidates

    def _run(self, loop: SearchLoop, validation: CrossValidation) -> None:
        try:
            with open_runner(validation, loop.fits_left, self.client, self.n_jobs) as runner:
                loop.run(runner)
        except ClusterError as error:
            if self.out is None:
                error.add_note("This search has no out=, so it has saved nothing.")
            raise

    def _conclude(
        self, candidates: list[Candidate], validation: CrossValidation, study: SearchStudy
    ) -> None:
        outcomes = [outcome for candidate in candidates for outcome in candidate.outcomes()]
        if all(outcome["fit_error"] for outcome in outcomes):
            study.end("failing")
        _warn_or_raise_about_fit_failures(outcomes, self.error_score)
        _insert_error_scores(outcomes, self.error_score)
        first_scores = outcomes[0]["test_scores"]
        self.multimetric_ = isinstance(first_scores, dict)
        if self.multimetric_:
            self._check_refit_for_multimetric(first_scores)
        self.n_splits_ = len(validation.folds)
        self.scorer_ = getattr(validation.scorer, "_scorers", validation.scorer)
        params = [candidate.params for candidate in candidates]
        self.cv_results_ = self._format_results(params, self.n_splits_, outcomes)
        best = None
        if self.refit or not self.multimetric_:
            self._select_best(self.refit if self.multimetric_ else "score")
            best = candidates[self.best_index_].trial
        study.end("budget" if len(candidates) == self.n_iter else "exhausted", best)

    def _select_best(self, scorer: str) -> None:
        self.best_index_ = self._select_best_index(self.refit, scorer, self.cv_results_)
        self.best_params_ = self.cv_results_["params"][self.best_index_]
        if not callable(self.refit):
            self.best_score_ = self.cv_results_[objective_name(scorer)][self.best_index_]

    def _refit(self, validation: CrossValidation, callbacks: Callbacks) -> None:
        # The parameters are cloned too, since they may be estimators.
        best = clone(validation.estimator).set_params(**clone(self.best_params_, safe=False))
        data = (validation.X,) if validation.y is None else (validation.X, validation.y)
        with callbacks.refitting(best):
            start = time.time()
            best.fit(*data, **validation.fit_params)
            self.refit_time_ = time.time() - start
        self.best_estimator_ = best
        if hasattr(best, "feature_names_in_"):
            self.feature_names_in_ = best.feature_names_in_
