"""The `jaxperturb` command."""

import atexit
import gc
import sys
from collections.abc import Sequence

from .arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # Loading JAX makes many long-lived objects; rescanning them would take seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # Imported only now, so that --help and usage errors do not wait for JAX.
    from . import commands

    try:
        commands.run(arguments)
    except BrokenPipeError:
        return 1
    except commands.USER_ERRORS as error:
        print(f"jaxperturb: {commands.explained(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
