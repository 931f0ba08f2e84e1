"""The ``xmcmillan`` command. Xsuite is imported only once there is work to do."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from . import _limits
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


def _whole(text: str) -> int:
    try:
        if (number := float(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a whole number, such as 1000 or 1e3, not {text!r}")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("type", int, _whole)  # so that every count may be written as 1e3

    def error(self, message: str) -> NoReturn:
        _report("error", f"{message} (see {self.prog} --help)")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xmcmillan", description="Nonlinear Twiss for Xsuite.")
    parser.add_argument("--version", action="version", version=f"xmcmillan {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    add = _ring_command(
        commands, "twiss", "the invariant, detuning and separatrix of a ring", _twiss
    )
    add("--order", type=int, help="n of the invariant K(n) (default: that of nonlinear_twiss)")
    add("--plane", choices=("x", "y", "xy"), default="x", help="(default: %(default)s)")
    add("--gauge", choices=("averaged", "mcmillan", "resonant"), default="averaged")
    methods = ("auto", "fit", "series", "probes")
    add("--method", choices=methods, default="auto", help="auto fits where the series fails")
    add("--jy", type=float, default=0.0, metavar="M", help="the vertical action, for --plane x")
    add("--jx", type=float, default=0.0, metavar="M", help="the horizontal action, for --plane y")

    add = _ring_command(commands, "aperture", "the dynamic aperture of a ring", _aperture)
    add("--turns", type=int, default=1000, help="that a particle must live (default: %(default)s)")
    add("--plane", choices=("x", "y", "xy"), default="xy", help="(default: %(default)s)")
    add("--angles", type=int, metavar="N", help="the number of rays")
    add("--nemitt-x", type=float, metavar="M", help="normalised rms emittance, for beam sigmas")
    add("--nemitt-y", type=float, metavar="M", help="the vertical one")
    add("--deltas", type=float, nargs="+", metavar="DELTA", help="several, in place of --delta0")

    about = "the paper's Mu2e study on the Delivery Ring"
    mu2e = commands.add_parser("mu2e", help=about, description=f"Redo {about}.")
    mu2e.set_defaults(run=_mu2e)
    mu2e.add_argument("--out", type=Path, default=Path("mu2e"), metavar="DIR", help="for its files")
    mu2e.add_argument(
        "--format", choices=("png", "pdf", "svg"), default="png", help="of the figure"
    )
    mu2e.add_argument(
        "--spill", action="store_true", help="also design, correct and track the spill"
    )
    return parser


def _ring_command(
    commands: Any, name: str, about: str, run: Callable[[argparse.Namespace], str]
) -> Callable[..., object]:
    """A command that reads a ring. Returns what adds its own options."""
    command = commands.add_parser(name, help=about, description=f"Print {about}.")
    command.set_defaults(run=run)
    command._negative_number_matcher = re.compile(r"-\.?\d")  # so that --delta0 -1e-3 parses
    add = command.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="MAD-X, Xsuite, AT, elegant, MAD-8 or Tracy files, or a bundled ring's name",
    )
    add("--sequence", metavar="NAME", help="the line to use, if there are several")
    add("--particle", metavar="NAME", help="proton, electron, carbon-12, ... (default: the file's)")
    add("--p0c", type=float, metavar="EV", help="reference momentum in eV (default: the file's)")
    add("--at", metavar="ELEMENT", help="observe at its entrance (default: the line's start)")
    add("--delta0", type=float, default=0.0, help="relative momentum offset")
    add("--set", action="append", default=[], metavar="KNOB=VALUE", help="may be repeated")
    add("--refine", action="store_true", help="use converged magnet models, not the line's own")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--plot", type=Path, metavar="FILE", help="save the picture as .png, .pdf or .svg")
    return add


def _mu2e(options: argparse.Namespace) -> str:
    from .extraction.mu2e import spill_study, study

    text = study(options.out, options.format)
    if options.spill:
        text += "\n" + spill_study(options.out, progress=sys.stderr.isatty())
    return text


def _ring(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The line, and where and how to look at it."""
    from .reading import loading
    from .reading.choices import match_case

    if options.plot and not options.plot.parent.is_dir():
        raise ValueError(f"Cannot write {options.plot}: its folder does not exist.")
    line = loading.load_with(options.files, options.sequence, loading.parse_settings(options.set))
    loading.set_particle(line, options.particle, options.p0c)
    at = options.at and match_case(options.at, list(line.get_table().name))
    return line, {"at": at, "plane": options.plane, "delta0": options.delta0}


def _draw(result: Any, path: Path | None) -> None:
    if path:
        from .plot.files import save_picture

        save_picture(lambda figure: result.plot(ax=figure.subplots()), path)


def _aperture(options: argparse.Namespace) -> str:
    # Before the ring is read, which can take minutes.
    _limits.APERTURE_TURNS.count("--turns", options.turns)
    if options.angles is not None:
        _limits.RAYS.count("--angles", options.angles)

    from .ring.refinement import refined
    from .tracking.aperture.dynamic import dynamic_aperture

    line, settings = _ring(options)
    line = refined(line) if options.refine else line
    settings |= {name: getattr(options, name) for name in ("angles", "nemitt_x", "nemitt_y")}
    settings["delta0"] = options.deltas or options.delta0
    da = dynamic_aperture(line, options.turns, **settings)
    _draw(da, options.plot)
    return json.dumps(da._to_document(with_starts=False)) if options.json else str(da)


def _twiss(options: argparse.Namespace) -> str:
    if options.order is not None:
        _limits.invariant_order(options.order, options.plane)

    from .ring.refinement import refined
    from .twiss.analysis import nonlinear_twiss

    line, settings = _ring(options)
    settings |= {name: getattr(options, name) for name in ("gauge", "method", "jx", "jy")}
    if options.order is not None:
        settings["order"] = options.order
    nt = nonlinear_twiss(refined(line) if options.refine else line, **settings)
    _draw(nt, options.plot)
    return json.dumps(nt._to_document(along_ring=False)) if options.json else str(nt)
