"""The command line: flags in, one call, results out. Only this package prints errors or exits."""

import contextlib
import logging
import signal
import sys
import warnings
from collections.abc import Sequence

import jax
from tqdm import tqdm

from hdm_jax.cli import flags, runtime
from hdm_jax.cli.training import MODEL_PARTS
from hdm_jax.config.parts import Parts
from hdm_jax.errors import InputError, known_as, on_command_line, printable
from hdm_jax.training.guards import Interrupted

# What to do when memory runs out, for the commands that have each flag.
_LESS_MEMORY = {
    "batch_size": " Or lower --batch_size.",
    "config.train.device_batch": " Or set --config.train.device_batch=auto "
    "--config.model.remat=auto. If they were auto, set a smaller device batch than the log names, "
    "or --config.model.remat=True; at a device batch of 1, set XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 "
    "in the environment, or make the network smaller.",
}


def main(argv: Sequence[str] | None = None) -> None:
    args = flags.parse(sys.argv[1:] if argv is None else argv)
    _show_messages()
    command, names = flags.COMMANDS[args.command], flags.names(args.command)
    # A user's own parts come from the file that --config names.
    own = MODEL_PARTS if command.uses_model else Parts._fields if "config" in names else ()
    parts = {name: f"parts.{name} in the --config file" for name in own}
    try:
        with on_command_line(names), known_as(parts), contextlib.ExitStack() as args.claims:
            runtime.configure(args)
            command.run(args)
    except (InputError, OSError, FloatingPointError) as error:
        sys.exit(printable(f"Error: {error}"))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        advice = "".join(text for flag, text in _LESS_MEMORY.items() if flag in names)
        sys.exit(
            f"Error: the device ran out of memory ({str(error).splitlines()[0]}) Stop other "
            f"programs that use it.{advice}"
        )
    except KeyboardInterrupt as stop:
        print(str(stop) or "Interrupted.", file=sys.stderr)
        sys.exit(128 + (stop.signal_number if isinstance(stop, Interrupted) else signal.SIGINT))


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


def _show_messages() -> None:
    logger = logging.getLogger("hdm_jax")
    logger.handlers, logger.propagate = [_Messages()], False
    logger.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: logger.warning(message)
    # When a read or a write fails, Orbax raises once, which we explain, and then reports each
    # array that was in flight with a traceback of its own.
    for name in ("absl", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    sys.unraisablehook = _skip_abandoned_transfers


def _skip_abandoned_transfers(report: "sys.UnraisableHookArgs") -> None:
    if str(report.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(report)
