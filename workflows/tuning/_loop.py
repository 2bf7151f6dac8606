"""The loop of a tuning run: propose, submit, record, until the budget is spent."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

from dask_opt import Map
from dask_opt.storage.runs import Trial, TrialState
from dask_opt.workflows import Progress
from dask_opt.workflows.tuning._failures import Breakdown, FailureMonitor
from dask_opt.workflows.tuning._pacing import Pacing
from dask_opt.workflows.tuning._runner import TrialRunner
from dask_opt.workflows.tuning._search import Proposal, Search
from dask_opt.workflows.tuning._settings import trial_seed
from dask_opt.workflows.tuning._standing import judge
from dask_opt.workflows.tuning.worker import ObjectiveLoadError

#: A trial that starts just before the deadline is heard of within this time after it.
_START_DELAY_SECONDS = 2.0


class TuningLoop:
    """Runs a search. The optimiser works in another thread, so results are saved as they come."""

    def __init__(
        self, search: Search, runner: TrialRunner, bar: Progress, cluster_map: Map, deadline: float
    ) -> None:
        self._search, self._runner, self._bar, self._deadline = search, runner, bar, deadline
        # The acquisition's tasks go only to an idle cluster. Else they would wait for trials.
        self._map = None if search.settings.asynchronous else cluster_map
        self._pacing = Pacing(search.settings, runner)
        self._failures = FailureMonitor(search.settings.give_up_after, bar.print, search.trials())
        self._threads = ThreadPoolExecutor(1, thread_name_prefix="optimizer")
        self._proposal: Future[Proposal] | None = None
        self._asked_at = 0.0

    def run(self) -> Breakdown | None:
        """Run to the end. If the objective does not work, or no longer, return what to say."""
        try:
            while True:
                self._accept_proposal()
                if time.time() < self._deadline and not self._check_for_outage():
                    self._submit_trials()
                    self._ask_for_points()
                    self._pacing.request_workers(
                        self._search.budget_left + len(self._search.waiting)
                    )
                if self._is_done():
                    return self._failures.breakdown(at_end=True)
                self._record(self._runner.collect(0.25))
                if breakdown := self._failures.breakdown():
                    return breakdown
                self._runner.resubmit_lost()
        except ObjectiveLoadError as error:
            return self._failures.cannot_load(error)
        finally:
            self._threads.shutdown(wait=False, cancel_futures=True)
            self._record(self._runner.collect(0))

    def _accept_proposal(self) -> None:
        if self._proposal and self._proposal.done():
            self._search.accept(self._proposal.result())
            self._proposal = None
            self._pacing.ask_seconds.append(time.monotonic() - self._asked_at)

    def _check_for_outage(self) -> bool:
        """Whether new trials must wait, until it is known why so many have failed."""
        if found := self._failures.next_check():
            check, original = found
            self._runner.submit(check, trial_seed(self._search.seed, original), None)
            self._runner.send()
        return self._failures.suspects_outage

    def _submit_trials(self) -> None:
        search = self._search
        for _ in range(self._pacing.to_submit(len(search.waiting))):
            trial = search.waiting.popleft()
            self._runner.submit(trial, trial_seed(search.seed, trial.number), search.rule(trial))
            self._failures.on_submit(trial)
        self._runner.send()

    def _ask_for_points(self) -> None:
        if self._proposal:
            return
        search = self._search
        if (count := min(self._pacing.to_ask(len(search.waiting)), search.budget_left)) > 0:
            self._asked_at = time.monotonic()
            update = search.update(count, self._deadline - time.time())
            self._proposal = self._threads.submit(
                update.tell_and_ask, count, None if len(self._runner) else self._map
            )
            self._proposal.add_done_callback(lambda _: self._runner.wake())

    def _is_done(self) -> bool:
        """After the deadline, trials that no worker has started are not waited for."""
        late = time.time() > self._deadline + _START_DELAY_SECONDS
        return not self._proposal and not (self._runner.started if late else len(self._runner))

    def _record(self, trials: list[Trial]) -> None:
        for check in (t for t in trials if t.batch is None and t.state != TrialState.RUNNING):
            self._failures.on_check(judge(self._search.goal, check))
        trials = [trial for trial in trials if trial.batch is not None]
        finished = self._search.record(trials) if trials else []
        for trial in finished:
            self._failures.on_finish(trial)
            if trial.state != TrialState.FAILED:
                self._pacing.trial_seconds.append(trial.seconds or 0)
            self._search.call_back(trial)
        self._show_progress()

    def _show_progress(self) -> None:
        counts, standing = self._search.counts, self._search.standing.describe()
        notes = [standing] if standing else []
        notes += [f"{counts[s]} {s}" for s in (TrialState.FAILED, TrialState.STOPPED) if counts[s]]
        self._bar.update(completed=counts.total(), note=", ".join(notes))
