"""A study as it is read: the file ``study.sqlite`` in a run's directory."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_opt import InputError, Summarized
from dask_opt.bayes import VALUE, Parameter, Space, pareto_rows
from dask_opt.storage import write_atomically
from dask_opt.storage.runs._lock import is_locked
from dask_opt.storage.runs._sqlite import STUDY_NAME
from dask_opt.storage.runs._study_format import (
    explain_damage,
    open_study,
    params_from_json,
    read_meta,
    read_trials,
)
from dask_opt.storage.runs._study_summary import summarize_study
from dask_opt.storage.runs._trial import (
    TRIALS_FOLDER,
    Recommendation,
    Trial,
    TrialState,
    with_folder,
)
from dask_opt.storage.runs._trials_export import LEADING, TRAILING, format_trials, tabulate_trials

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Study(Summarized):
    """The trials of a tuning run, as they stood when it was read.

    Attributes
    ----------
    trials : tuple of Trial
        All of them, by number.
    directory : Path
        The run's directory.
    seed : int
        As given, or as drawn when the study began.
    space : dict
        The parameters by name.
    direction : str
        ``minimize`` or ``maximize``, for the first objective.
    objectives : dict
        The direction of each objective, by name. A function that returns a number has ``value``.
    constraints : tuple of str
    budget : int or None
        How many trials to run, imported ones apart. None if only time limits them.
    settings : dict
        The other settings of the latest run.
    ended : str or None
        Why the latest run ended: ``budget``, ``time_budget``, ``target``, ``patience``,
        ``callback``, ``exhausted`` (every point has been tried), ``failing`` or ``outage``.
        None while it runs, and if it was interrupted.
    recommended : Recommendation or None
        The trial to use, once a run with one objective has ended.
    optimizer_state : dict or None
        For `Optimizer.restore`, as of the last batch.
    """

    directory: Path
    name: str
    space: dict[str, Parameter]
    direction: str
    seed: int
    budget: int | None
    settings: dict[str, Any] = field(default_factory=dict)
    trials: tuple[Trial, ...] = ()
    ended: str | None = None
    recommended: Recommendation | None = None
    optimizer_state: dict[str, Any] | None = None
    objectives: dict[str, str] = field(default_factory=dict)
    constraints: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.objectives:
            object.__setattr__(self, "objectives", {VALUE: self.direction})

    @property
    def best(self) -> Trial | None:
        """The feasible trial with the best value. None if there is none, or several objectives."""
        return next(iter(self.pareto), None) if len(self.objectives) == 1 else None

    @property
    def pareto(self) -> list[Trial]:
        """The feasible trials that no other beats on one objective without losing on another.

        They come in order of the first objective, the best first.
        """
        return pareto_trials(self.trials, self.objectives)

    @property
    def completed(self) -> int:
        """How many trials gave a value."""
        return sum(trial.state == TrialState.COMPLETED for trial in self.trials)

    @property
    def failed(self) -> int:
        """How many trials failed."""
        return sum(trial.state == TrialState.FAILED for trial in self.trials)

    @property
    def stopped(self) -> int:
        """How many trials were stopped early."""
        return sum(trial.state == TrialState.STOPPED for trial in self.trials)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: its state, value, metrics and parameters, and more."""
        import pandas as pd

        header, rows = tabulate_trials(self.trials, self.space, self.objectives, self.constraints)
        frame = pd.DataFrame(rows, columns=header)
        metrics = header[len(LEADING) : len(header) - len(TRAILING) - len(self.space)]
        kinds = dict.fromkeys([VALUE, *metrics[:-1], "seconds"], "float")
        frame = frame.astype(kinds | dict.fromkeys(metrics[-1:], "boolean"))
        return frame.assign(started=pd.to_datetime(frame["started"], utc=True))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The same table as CSV text, which is also written to `path` if there is one."""
        text = format_trials(self.trials, self.space, self.objectives, self.constraints)
        if path is not None:
            write_atomically(path, text)
        return text

    def plot_history(self, *, metric: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw each trial's result, and for an objective the best feasible one so far.

        Parameters
        ----------
        metric : str, optional
            Any metric that the trials returned. By default the first objective.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default on a new figure.

        Examples
        --------
        >>> study.plot_history().savefig("history.png")  # doctest: +SKIP
        """
        from dask_opt.storage.runs._plot_trials import plot_history

        return plot_history(self, metric, ax)

    def plot_importances(
        self, *, objective: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw each parameter's share of the variation in the model of an objective.

        Parameters
        ----------
        objective : str, optional
            By default the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default on a new figure.

        Examples
        --------
        >>> study.plot_importances(objective="latency")  # doctest: +SKIP
        """
        from dask_opt.storage.runs._plot_model import plot_importances

        return plot_importances(self, objective, ax)

    def plot_slices(
        self, *, parameters: Sequence[str] | None = None, objective: str | None = None
    ) -> "Figure":
        """Draw the model's prediction as each parameter moves away from its favourite trial.

        Parameters
        ----------
        parameters : list of str, optional
            By default the 12 most important.
        objective : str, optional
            By default the first.

        Examples
        --------
        >>> study.plot_slices(parameters=["rate", "depth"])  # doctest: +SKIP
        """
        from dask_opt.storage.runs._plot_model import plot_slices

        return plot_slices(self, parameters, objective)

    def plot_curves(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the learning curves that trials reported with ``current_trial().report``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default on a new figure.

        Examples
        --------
        >>> study.plot_curves()  # doctest: +SKIP
        """
        from dask_opt.storage.runs._plot_trials import plot_curves

        return plot_curves(self, ax)

    def plot_pareto(
        self, *, x: str | None = None, y: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw two metrics against each other, with the Pareto front or the best trial marked.

        Parameters
        ----------
        x, y : str, optional
            Any metrics that the trials returned. By default the first two, objectives first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default on a new figure.

        Examples
        --------
        >>> study.plot_pareto(x="latency", y="error")  # doctest: +SKIP
        """
        from dask_opt.storage.runs._plot_trials import plot_pareto

        return plot_pareto(self, x, y, ax)

    def _summary(self) -> dict[str, str]:
        return summarize_study(self)

    # IPython prefers a class's own __repr__ to a method that it only inherits.
    _repr_pretty_ = Summarized._repr_pretty_

    def __repr__(self) -> str:
        counts = f"completed={self.completed}, failed={self.failed}, stopped={self.stopped}"
        result = f"best={self.best}"
        if len(self.objectives) > 1:
            result = f"pareto={len(self.pareto)} trials"
        return f"Study({os.fspath(self.directory)!r}, {counts}, {result})"


def pareto_trials(trials: Iterable[Trial], objectives: Mapping[str, str]) -> list[Trial]:
    """As `Study.pareto`."""
    usable = [t for t in trials if t.state == TrialState.COMPLETED and t.feasible is not False]
    signs = [-1 if direction == "maximize" else 1 for direction in objectives.values()]
    values = [[t.metrics.get(name, t.told) for name in objectives] for t in usable]
    return [usable[row] for row in pareto_rows(np.reshape(values, (-1, len(signs))) * signs)]


def is_study(directory: str | os.PathLike[str]) -> bool:
    """Whether `directory` is that of a tuning run."""
    return (Path(directory) / STUDY_NAME).is_file()


def read_study(directory: str | os.PathLike[str]) -> Study:
    """Read the study of a finished or running tuning run, and change nothing.

    Parameters
    ----------
    directory : path
        The run's ``out``.

    Examples
    --------
    >>> study = read_study("runs/digits")  # doctest: +SKIP
    >>> study.best.params, study.to_dataframe()  # doctest: +SKIP
    """
    directory = Path(directory).expanduser().absolute()
    if directory.name == STUDY_NAME and directory.is_file():
        directory = directory.parent
    with closing(open_study(directory, readonly=True)) as db, explain_damage(directory):
        db.execute("BEGIN")  # Settings and trials of one instant, while a run writes.
        meta = read_meta(db)
        if not meta:
            raise InputError(f"{directory / STUDY_NAME}: this study has not begun yet")
        trials = tuple(read_trials(db, live=is_locked(directory)))
        if (directory / TRIALS_FOLDER).is_dir():
            trials = tuple(with_folder(trial, directory) for trial in trials)
        if recommended := meta.get("recommended"):
            recommended["params"] = params_from_json(recommended["params"])
        return Study(
            directory=directory,
            name=meta["name"],
            space=Space.from_json(meta["space"]).parameters,
            direction=meta["direction"],
            seed=meta["seed"],
            budget=meta["budget"],
            settings=meta["settings"],
            objectives=meta["objectives"],
            constraints=tuple(meta["constraints"]),
            trials=trials,
            ended=meta.get("ended"),
            recommended=Recommendation(**recommended) if recommended else None,
            optimizer_state=meta.get("optimizer_state"),
        )
