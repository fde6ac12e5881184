"""What `solve` does once its options are read: progress, warnings, the summary, and the verdict."""

from ppprtk.errors import InputError
from ppprtk.positioning.solution import Status
from ppprtk_adapters.cli.progress import Progress
from ppprtk_adapters.config.tables import Config, RoverConfig
from ppprtk_adapters.formats.solution.files import SolutionFile
from ppprtk_adapters.formats.solution.message import Report
from ppprtk_adapters.pipeline.coverage import no_epochs_cause
from ppprtk_adapters.pipeline.outcomes import Notice, Tally
from ppprtk_adapters.pipeline.pipeline import Pipeline
from ppprtk_adapters.pipeline.replay import replay
from ppprtk_adapters.pipeline.summary import main_reason, summary_lines


def run_session(config: Config) -> None:
    rover = config.rovers[0]
    rover = rover.model_copy(update={"out": rover.out or ("-",)})
    progress = Progress(rover)
    try:
        tally = _from_files(config, rover, progress)
    finally:
        progress.clear()
    if not tally.epochs:
        raise InputError(no_epochs_cause(rover))
    if tally.statuses[Status.NONE] == tally.epochs:
        raise InputError(f"no epoch was solved, {main_reason(tally)}")
    for line in summary_lines(tally):
        progress.say(line)


def _from_files(config: Config, rover: RoverConfig, progress: Progress) -> Tally:
    files = [SolutionFile(path) for path in rover.out]
    pipeline = Pipeline(config.service, lambda text: progress.say(f"warning: {text}"), is_pushed=lambda _: False)
    pipeline.add([rover])
    for outcome in replay(pipeline):
        if isinstance(outcome, Report):
            for file in files:
                file.write(outcome)
            progress.update(outcome)
        elif isinstance(outcome, Notice):
            progress.say(f"alert: {outcome.kind} at {str(outcome.time)[:19]}: {outcome.message}")
    for file in files:
        file.close()
    return pipeline.tallies()[-1]
