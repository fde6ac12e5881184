"""The `ppprtk` command. A command's module is imported only when it runs, so that help is quick."""

import difflib
import importlib
import sys
from collections.abc import Sequence

from ppprtk.errors import InputError
from ppprtk_adapters import kernel_cache
from ppprtk_adapters.garbage_collection import put_off_collecting

# Each is a typer-style function of that name, in the module of that name in this package.
COMMANDS = {
    "demo": "Simulated receivers, an embedded broker, and positions printed by a subscriber.",
    "init": "Write a commented starter configuration, and list the serial ports.",
    "solve": "Position one rover, until its input ends.",
    "survey": "Find one coordinate for a parked antenna, as a base needs.",
    "run": "The daemon: any number of rovers and networks.",
    "vrs": "Write a virtual reference station as RINEX or RTCM, from a network or from CLAS.",
    "check": "Validate a configuration and open every file that it names.",
    "inspect": "Say what a file or a stream holds, and what would stop a base and a rover from fixing.",
    "report": "Make one self-contained HTML page from a solution.",
    "simulate": "Simulate a rover and reference stations, into files or live on TCP ports.",
    "calibrate": "Measure bounds on the atmosphere from your own reference stations, as settings.",
    "adjust": "Adjust a parked receiver's zenith delays in one batch, and write SINEX_TRO.",
    "bench": "Measure what a rover costs on this machine, and how many it would carry.",
    "study": "Reproduce one of five papers, and set its figures beside ours.",
    "compile": "Compile the kernels of every mode now, on all cores, so that no later run has to.",
    "schema": "Print the JSON Schema of the position message, or the reference of all settings.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 when done, 2 for wrong usage or input, and 1 for all else."""
    if arguments is None:  # the process is ours
        put_off_collecting()
    try:
        return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except InputError as error:
        return _fail(str(error), 2)
    except OSError as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 1)


def _dispatch(words: list[str]) -> int:
    name = words[0] if words else ""
    if name in COMMANDS:
        return _run(name, words[1:])
    if name == "help" and words[1:] and words[1] in COMMANDS:
        return _run(words[1], ["--help"])
    if name in ("--version", "version", "-V"):
        from importlib.metadata import version

        print("ppprtk", version("ppprtk"))
        return 0
    if name in ("", "-h", "--help", "help"):
        print(_help(), file=sys.stdout if name else sys.stderr)
        return 0 if name else 2
    from ppprtk_adapters.streams.address import redact

    nearest = difflib.get_close_matches(name, COMMANDS, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"the commands are {', '.join(COMMANDS)}"
    raise InputError(f"no command {redact(name)!r}: {hint}")


def _run(name: str, words: list[str]) -> int:
    import typer

    kernel_cache.choose_folder()
    kernel_cache.announce_compiling()
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    function = getattr(importlib.import_module(f"{__package__}.{name}"), name)
    app.command(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})(function)
    try:
        status = app(words, prog_name=f"ppprtk {name}", standalone_mode=False)
    except Exception as error:
        if not hasattr(error, "format_message"):  # the class of usage errors moved between versions of typer
            raise
        from ppprtk_adapters.cli.usage import explain

        raise InputError(explain(name, words, error.format_message())) from None
    return status if isinstance(status, int) else 0


def _help() -> str:
    commands = "\n".join(f"  {name:<10} {summary}" for name, summary in COMMANDS.items())
    return (
        "Usage: ppprtk COMMAND [OPTIONS]\n\n"
        "  Real-time RTK, PPP and PPP-RTK positioning, published over MQTT.\n\n"
        f"Commands:\n{commands}\n\n"
        "`ppprtk COMMAND --help` lists a command's options, and `ppprtk --version` prints the version."
    )


def _fail(cause: str, status: int) -> int:
    print("ppprtk: error:", " ".join(cause.splitlines()), file=sys.stderr)
    return status
