"""The validation rings, in xtrack and in MAD-X/PTC, each code reading the lattice files itself."""

import importlib.util
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xtrack as xt

import xmcmillan as xm

PUBLIC = Path(__file__).parents[2] / "shared/lattices/public"
DELIVERY = {"k2l_a": -1.5635, "k2l_b": -4.9267, "k1l_ramp": 3.8404e-4}
ELENA = dict(
    beam_p_gev_c=0.1, enable_nonlin=1, lnr_tkick=0, lnr_ksq1=0.065, lnr_ksq2=-0.08, lnr_ksf=3
)
# Files, sequence and knobs. PIMMS is moved off the third integer.
RINGS = {
    "delivery_ring": ([Path(xm.lattices.__file__).with_name("delivery_ring.madx")], "dr", DELIVERY),
    "pimms": (["pimms/PIMM.seq", "pimms/betatron.str"], "pimms", {"qf1k1": 0.308}),
    "elena_coupled": (["elena/highenergy.str", "elena/elena.seq"], "elena", ELENA),
    "ps_mte": (["ps_sftpro/ps.seq", "ps_sftpro/ps_hs_sftpro.str"], "ps", {}),
    "sls2": (["sls/sls.madx"], "ring", {}),
    "iota_octupoles": (["iota/lattice_1IO_oct_thick_center.madx"], "iota", {}),
    "iota_sextupoles": (["iota/t1_iota_8_4.madx"], "iota", {}),
}
IOTA_TRIM = -0.15  # k1l of a thin quadrupole at the start, to leave the coupling resonance


def load(name):
    if name == "delivery_ring":
        return xm.lattices.delivery_ring()
    spec = importlib.util.spec_from_file_location("load", PUBLIC / "load.py")
    module = importlib.util.module_from_spec(spec)
    sys.dont_write_bytecode = True
    spec.loader.exec_module(module)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(module, name)()


def like_ptc(name):
    """The ring with the exact Hamiltonian, well integrated, as PTC has it with exact=true."""
    line = load(name)
    line.vars.update(RINGS[name][2])
    if name.startswith("iota"):
        line.append("trim", xt.Multipole(knl=[0, IOTA_TRIM]))
    return xm.refined(line)


def separate_functions(line, kicks=2):
    """The same ring with each combined-function bend split into pure bends and thin kicks.

    The two codes' combined-function bends are not like models: see `curvature_terms`.
    """
    parts = []
    for element in (line.get(name) for name in line.element_names):
        if isinstance(element, xt.Multipole) and element.isthick and element.knl.any():
            half = xt.Drift(length=element.length / 2, model="exact")
            parts += [half, xt.Multipole(knl=element.knl), half.copy()]
            continue
        if not (isinstance(element, xt.Bend) and (element.k1 or element.k2)):
            parts.append(element.copy())
            continue
        knl = np.array([0, element.k1, element.k2]) * element.length / kicks
        for i, share in enumerate([0.5, *[1] * (kicks - 1), 0.5]):
            piece = xt.Bend(
                length=element.length * share / kicks,
                angle=element.angle * share / kicks,
                edge_entry_angle=element.edge_entry_angle * (i == 0),
                edge_exit_angle=element.edge_exit_angle * (i == kicks),
                edge_entry_model="dipole-only",
                edge_exit_model="dipole-only",
                model="bend-kick-bend",
            )
            parts += [xt.Multipole(knl=knl), piece] if i else [piece]
    return xt.Line(parts, particle_ref=line.particle_ref.copy())


def curvature_terms(line, pieces=16):
    """What Maxwell's equations add to the detuning in combined-function bends, to first order.

    PTC's potential has h k2 (x^4/8 - x^2 y^2/2 + y^4/24) - h^2 k1 y^4/24, and xtrack's has not.
    """
    twiss, total = line.twiss4d(), np.zeros(3)
    for i, bend in enumerate(map(line.get, line.element_names)):
        if not isinstance(bend, xt.Bend | xt.RBend):
            continue
        s = (np.arange(pieces) + 0.5) * bend.length / pieces
        face = bend.edge_entry_angle + isinstance(bend, xt.RBend) * bend.angle / 2
        betas = []
        for plane, k, sign in (("x", bend.k1 + bend.h**2, 1), ("y", -bend.k1, -1)):
            beta = twiss[f"bet{plane}"][i]
            alpha = twiss[f"alf{plane}"][i] - sign * bend.h * np.tan(face) * beta
            phase = np.sqrt(complex(k)) * s
            cos, sin = np.cos(phase).real, (s * np.sinc(phase / np.pi)).real
            betas.append(((beta * cos - alpha * sin) ** 2 + sin**2) / beta)
        (bx, by), hk2 = betas, bend.h * bend.k2
        terms = [3 * hk2 * bx**2, -4 * hk2 * bx * by, (hk2 - bend.h**2 * bend.k1) * by**2]
        total += np.mean(terms, axis=1) * bend.length / (16 * np.pi)
    return dict(zip(("det_xx", "det_xy", "det_yx", "det_yy"), total[[0, 1, 1, 2]], strict=True))


def as_madx(line):
    """MAD-X input for a ring without fringe integrals. xtrack's writer fails on these rings."""

    def define(e):
        if isinstance(e, xt.Bend):
            edges = f"e1={e.edge_entry_angle}, e2={e.edge_exit_angle}"
            return f"sbend, l={e.length}, angle={e.angle}, {edges}"
        if isinstance(e, xt.UniformSolenoid):
            return f"solenoid, l={e.length}, ks={e.ks}"
        for kind, k in ((xt.Quadrupole, "k1"), (xt.Sextupole, "k2"), (xt.Octupole, "k3")):
            if isinstance(e, kind):
                strengths = ", ".join(f"{key}={getattr(e, key)}" for key in (k, f"{k}s"))
                return f"{kind.__name__}, l={e.length}, {strengths}"
        if isinstance(e, xt.Multipole) and e.knl.any():
            assert not e.isthick and not e.ksl.any()
            return f"multipole, knl={{{', '.join(map(str, e.knl))}}}"
        return f"drift, l={e.length if e.isthick else 0}"

    texts = [define(line.get(name)) for name in line.element_names]
    names = {text: f"e{i}" for i, text in enumerate(dict.fromkeys(texts))}
    definitions = "".join(f"{name}: {text};\n" for text, name in names.items())
    return definitions + "ring: line = (" + ",\n".join(names[text] for text in texts) + ");"


class Ptc:
    """PTC on a ring: by name, from a file whose ring is `ring`, or from a line."""

    def __init__(self, ring, steps):
        from cpymad.madx import Madx

        self._folder = tempfile.TemporaryDirectory()  # PTC leaves files where it runs
        self.madx = madx = Madx(stdout=False, cwd=self._folder.name)
        if isinstance(ring, xt.Line):
            files, sequence, knobs = [], "ring", {}
            madx.input(as_madx(ring))
        elif isinstance(ring, Path):
            files, sequence, knobs = [ring], "ring", {}
        else:
            files, sequence, knobs = RINGS[ring]
        for file in files:
            madx.call(str(PUBLIC / file))
            madx.input("".join(f"{knob} = {value};" for knob, value in knobs.items()))
        if sequence == "iota":
            madx.input(f"trim: multipole, knl={{0, {IOTA_TRIM}}}; seqedit, sequence=iota; flatten;")
            madx.input("install, element=trim, at=0; endedit;")
        madx.input(f"""
            beam; use, sequence={sequence};
            ptc_create_universe;
            ptc_create_layout, model=2, method=6, nst={steps}, exact=true, time=false;
            select_ptc_normal, anhx=1,0,0, anhy=1,0,0;
            select_ptc_normal, anhx=0,1,0, anhy=0,1,0;
        """)

    def detuning(self):
        """Per J; PTC's own are per 2J."""
        self.madx.input("ptc_normal, closed_orbit, normal, icase=4, no=4;")
        table = self.madx.table.normal_results
        rows = zip(table.name, table.order1, table.value, strict=True)
        return {f"det_{name[3]}{'x' if by_x else 'y'}": 2 * value for name, by_x, value in rows}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.madx.quit()
        self._folder.cleanup()


def against_ptc(name, steps=5):
    """Our detuning matrix and PTC's, with like models."""
    line, ring = like_ptc(name), name
    if name in ("ps_mte", "sls2"):
        line = ring = separate_functions(line, kicks=4 if name == "ps_mte" else 2)
    if name == "elena_coupled":  # the two codes have different nonlinear fringes for fint > 0
        ring = line
        for bend in (e for e in map(line.get, line.element_names) if isinstance(e, xt.Bend)):
            bend.edge_entry_fint = bend.edge_exit_fint = 0
    with Ptc(ring, steps) as ptc:
        theirs = ptc.detuning()
    ours = xm.detuning(line)
    return np.array([ours[key] for key in theirs]), np.array(list(theirs.values()))
