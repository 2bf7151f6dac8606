"""A run's directory: its lock, and the study or the job ledger in SQLite."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.runs._directory import claim_directory as claim_directory
    from dask_opt.storage.runs._ledger import Heatmap as Heatmap
    from dask_opt.storage.runs._ledger import JobLedger as JobLedger
    from dask_opt.storage.runs._ledger import JobRecord as JobRecord
    from dask_opt.storage.runs._ledger import ResidualHistory as ResidualHistory
    from dask_opt.storage.runs._lock import is_locked as is_locked
    from dask_opt.storage.runs._sqlite import LEDGER_NAME as LEDGER_NAME
    from dask_opt.storage.runs._sqlite import STUDY_NAME as STUDY_NAME
    from dask_opt.storage.runs._study import Study as Study
    from dask_opt.storage.runs._study import is_study as is_study
    from dask_opt.storage.runs._study import pareto_trials as pareto_trials
    from dask_opt.storage.runs._study import read_study as read_study
    from dask_opt.storage.runs._study_format import StudyMeta as StudyMeta
    from dask_opt.storage.runs._study_format import explain_damage as explain_damage
    from dask_opt.storage.runs._study_model import modelled_trials as modelled_trials
    from dask_opt.storage.runs._study_model import summarize_trials as summarize_trials
    from dask_opt.storage.runs._study_outline import read_attachments as read_attachments
    from dask_opt.storage.runs._study_outline import read_outline as read_outline
    from dask_opt.storage.runs._study_writer import StudyWriter as StudyWriter
    from dask_opt.storage.runs._trial import TRIALS_FOLDER as TRIALS_FOLDER
    from dask_opt.storage.runs._trial import Curve as Curve
    from dask_opt.storage.runs._trial import Recommendation as Recommendation
    from dask_opt.storage.runs._trial import Trial as Trial
    from dask_opt.storage.runs._trial import TrialState as TrialState
    from dask_opt.storage.runs._trial import with_folder as with_folder
    from dask_opt.storage.runs._trials_import import MAX_TRIALS as MAX_TRIALS
    from dask_opt.storage.runs._trials_import import read_trials_table as read_trials_table
else:
    __getattr__, __dir__ = lazy_exports(__name__)
