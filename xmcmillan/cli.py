"""The ``xmcmillan`` command. Xsuite is imported only once there is work to do."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import NoReturn

from ._version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        # Xsuite prints as it works; standard output is kept for the result.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            text = options.run(options)
    except (ValueError, OSError, RuntimeError) as error:
        _report("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    print(text)
    return 0


def _report(kind: str, message: object) -> None:
    print(f"xmcmillan: {kind}:", *str(message).split(), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _report("error", f"{message} (see {self.prog} --help)")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xmcmillan", description="Nonlinear Twiss for Xsuite.")
    parser.add_argument("--version", action="version", version=f"xmcmillan {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    about = "the invariant, detuning and separatrix of a ring"
    twiss = commands.add_parser("twiss", help=about, description=f"Print {about}.")
    twiss.set_defaults(run=_twiss)
    add = twiss.add_argument
    twiss._negative_number_matcher = re.compile(r"-\.?\d")  # so that --delta0 -1e-3 parses
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="what xt.load reads, or a bundled ring such as delivery_ring",
    )
    add("--sequence", metavar="NAME", help="the line to use, if there are several")
    add("--particle", metavar="NAME", help="proton, electron, carbon-12, ... (default: the file's)")
    add("--p0c", type=float, metavar="EV", help="reference momentum in eV (default: the file's)")
    add("--at", metavar="ELEMENT", help="observe at its entrance (default: the line's start)")
    add("--order", type=int, default=6, help="n of the invariant K(n) (default: %(default)s)")
    add("--plane", choices=("x", "y", "xy"), default="x", help="(default: %(default)s)")
    add("--delta0", type=float, default=0.0, help="relative momentum offset")
    add("--gauge", choices=("averaged", "mcmillan", "resonant"), default="averaged")
    add("--set", action="append", default=[], metavar="KNOB=VALUE", help="may be repeated")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--plot", type=Path, metavar="FILE", help="save the phase space as .png, .pdf or .svg")

    about = "the paper's Mu2e study on the Delivery Ring"
    mu2e = commands.add_parser("mu2e", help=about, description=f"Redo {about}.")
    mu2e.set_defaults(run=_mu2e)
    mu2e.add_argument("--out", type=Path, default=Path("mu2e"), metavar="DIR", help="for its files")
    return parser


def _mu2e(options: argparse.Namespace) -> str:
    from .extraction.mu2e.comparison import study

    return study(options.out)


def _twiss(options: argparse.Namespace) -> str:
    from .reading import loading
    from .twiss.analysis import nonlinear_twiss

    if options.plot and not options.plot.parent.is_dir():
        raise ValueError(f"Cannot write {options.plot}: its folder does not exist.")
    line = loading.load_line(options.files, options.sequence)
    loading.set_particle(line, options.particle, options.p0c)
    loading.set_knobs(line, options.set)
    at = options.at and loading.match_case(options.at, list(line.get_table().name))
    nt = nonlinear_twiss(line, options.order, at, options.plane, options.delta0, options.gauge)
    if options.plot:
        from .plot.files import save_picture

        save_picture(lambda figure: nt.plot(ax=figure.subplots()), options.plot)
    return json.dumps(nt._to_document(along_ring=False)) if options.json else str(nt)
