"""The `hybrid-lchs` command."""

import os
import sys
from collections.abc import Sequence
from io import TextIOWrapper

from hybrid_lchs.cli.arguments import parse
from hybrid_lchs.common.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    A user's mistake gives one line on standard error, and status 2.
    """
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        # Only now, so that help and usage errors need no PennyLane.
        from hybrid_lchs.cli import commands

        getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except ImportError as error:
        if (error.name or "").startswith("hybrid_lchs"):
            raise  # Only another library can be missing. This is a bug, and needs its traceback.
        return _fail(f"error: {error}", 2)
    except (NotImplementedError, RecursionError):
        raise  # These are bugs too, though Python counts them as a RuntimeError.
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, RuntimeError) as error:
        # The disk or a provider has failed.
        return _fail(f"error: {error}", 1)
    except KeyboardInterrupt:
        return _fail("interrupted. With --checkpoint, the same command resumes.", 130)
    return 0


def _fail(message: str, status: int) -> int:
    """Print a message as one line on standard error, and return the exit `status`."""
    print("hybrid-lchs:", " ".join(message.split()), file=sys.stderr)
    return status
