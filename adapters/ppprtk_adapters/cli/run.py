"""`ppprtk run`: the daemon."""

import signal
import sys
from functools import partial
from typing import Annotated

import typer

from ppprtk.errors import InputError
from ppprtk_adapters.garbage_collection import settle

ConfigPath = Annotated[str, typer.Argument(metavar="CONFIG.toml", show_default=False)]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting that overrides the file.")
]


def run(path: ConfigPath, assignments: Assignments = None) -> None:
    """Run the daemon, with any number of rovers and networks. SIGHUP reloads the file; SIGTERM drains and exits."""
    # Until the loop takes them over: nothing needs draining yet, and the file is about to be read anyway.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    import asyncio

    from ppprtk_adapters.config.load import load_config
    from ppprtk_adapters.logs import configure_logs, log
    from ppprtk_adapters.service.checks import allow_many_connections
    from ppprtk_adapters.service.daemon import Daemon

    allow_many_connections()
    load = partial(load_config, path, assignments or ())

    async def serve() -> Daemon:
        config = load()
        configure_logs(config.service)
        for warning in config.doubts():
            log().warning(warning)
        daemon = Daemon(config)
        daemon.handle_signals(load)
        daemon.listeners.append(lambda _: settle())
        await daemon.run()
        return daemon

    daemon = asyncio.run(serve())
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    failed = [stats for stats in daemon.stats.values() if stats.state == "failed"]
    if failed and daemon.config.service.exit_when_done:
        raise InputError(f"{failed[0].kind} {failed[0].name!r}: {failed[0].error}")
