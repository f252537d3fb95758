"""Load the matching kernel while the files are read. That takes seconds, and only one core."""

from pcreg.registration.driver import warm_up
from pcreg.runtime.devices import Engine
from pcreg.survey.options import Options
from pcreg.survey.reading.file import File

_WORTH_IT = 1_000_000  # points; fewer are read too soon, and a refusal would be kept waiting


def preload_kernel(unread: list[File], options: Options) -> None:
    """Only where this process will match, which it may not for one continuous recording."""
    count = sum(file.count or 0 for file in unread)
    may_be_one = options.trajectory or (options.drift and len(unread) == 1)
    if options.workers or options.scheduler or may_be_one or count < _WORTH_IT:
        return
    warm_up(Engine.checked(options.device, options.precision))
