"""Whole MAD-X jobs: what they give, what they are told, and what they may not do."""

import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import pytest
import xtrack as xt
from hypothesis import given
from hypothesis import strategies as st
from madx_rings import RING, load_text, tunes
from rings import fodo_ring

import xmcmillan as xm
from xmcmillan._xsuite.expressions import value_of
from xmcmillan.reading.loading import load_with
from xmcmillan.reading.madx.expressions import Knobs
from xmcmillan.reading.madx.process import running_madx
from xmcmillan.reading.madx.statements import statements, without_comments

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


PLACED = """dz := 2*step; step = 0; placed: sequence, l=8, refer=entry; qf, at=0; qd, at:=4+dz;
endsequence; use, sequence=placed;"""
# Each is added to RING. The tunes are those of MAD-X's own twiss.
CONSTRUCTS = {
    "read attributes": (
        "p: quadrupole, l=0.2, calib=0.01; x: p, k1:=p->calib*5; kq = 0.332/qf->l; qf, k1:=kq;;",
        (2.531193, 1.371013),
    ),
    "other beam": ("beam, npart=1e10; x: beambeam, sigx=1e-3, sigy=1e-3;", (2.369810, 1.333061)),
    "orbit across edges": ("x: hkicker, l=0.1, hkick=2e-3;", (2.447286, 1.348050)),
    "match": (
        "kf=0.83; qf, k1:=kf; use, sequence=ring; match, sequence=ring; vary, name=kf;"
        "global, q1=2.38; lmdif, tolerance=1e-14; endmatch;"
        "ptc_create_universe; ptc_create_layout, model=2; ptc_end;",
        (2.380000, 1.367999),
    ),
    "rbarc": ("option, rbarc=false; b: rbend, l=2, angle=pi/8;", (1.836880, 2.054864)),
    "range": (
        "use, sequence=ring, range=#s/x[3]; later: sequence, l=1; endsequence;",
        (0.906198, 0.507428),
    ),
    "wire": (
        "x: wire, current={20}, l_phy={1}, l_int={1}, xma={0.01}, yma={0};",
        (2.377778, 1.369484),
    ),
}


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_tunes_are_madxs(name):
    text, expected = CONSTRUCTS[name]
    differs = name in ("other beam", "wire")
    with pytest.warns(xm.PhysicsWarning, match="chromaticities") if differs else nullcontext():
        line = load_text(RING + text)
    assert tunes(line) == pytest.approx(expected, abs=1e-5)


def test_an_ion_with_a_free_name_and_an_edited_thin_ring():
    line = load_text(
        RING
        + """beam, particle=Pb54, mass=193.7, charge=54, pc=50;
        use, sequence=ring; select, flag=makethin, slice=4; makethin, sequence=ring;
        rf: rfcavity, lag=0.1, harmon=2;
        seqedit, sequence=ring; flatten; install, element=rf, at=0.8; cycle, start=rf; endedit;
        use, sequence=ring; twiss; q1 = table(summ, q1);
        seqedit, sequence=ring; flatten; endedit; rf, volt=0.54;"""
    )
    particle = line.particle_ref
    assert (particle.mass0, particle.q0, particle.p0c[0]) == pytest.approx((193.7e9, 54, 50e9))
    assert line.element_names[0] == "rf" and line["rf"].voltage == pytest.approx(1e4)
    assert tunes(line)[0] == pytest.approx(line["q1"], abs=1e-7)


def test_errors_in_repeated_inner_sequences_give_madxs_orbit():
    line = load_text(
        RING
        + f"""part: sequence, l=8, refer=entry; qf, at=0; b, at=1.2; sf, at=4; qd, at=4; b, at=5.2;
        endsequence; all: sequence, l=64, refer=entry;
        {"".join(f"part, at={8 * i};" for i in range(8))} endsequence; use, sequence=all;
        select, flag=error, class=quadrupole; ealign, dx:=1e-3*gauss(), dy:=1e-3*gauss();
        efcomp, order=1, radius=0.02, dknr:={{0, 1e-3*gauss(), 1e-3*gauss()}};
        twiss; x0 = table(twiss, all$start, x); y0 = table(twiss, all$start, y);"""
    )
    twiss = line.twiss4d(chrom=False)
    assert (twiss.x[0], twiss.y[0]) == pytest.approx((line["x0"], line["y0"]), rel=1e-2)
    assert line["qf:1"].shift_x != line["qf:8"].shift_x


def test_a_job_reads_its_files_and_changes_none(tmp_path):
    Path("lattice/parts").mkdir(parents=True)
    Path("lattice/parts/Ring.SEQ").write_bytes(("! 5 µm\n" + RING.upper()).encode("utf-16"))
    Path("lattice/k2.str").write_text("kf = kf + 0.002; RETURN; kf = 0;")
    Path("lattice/k.tfs").write_text('@ TYPE %04s "USER"\n* KD\n$ %le\n-0.72\n')
    Path("lattice/job.txt").write_text(f"""
        title, "a; b"; ! call, file=none;
        kf = 0.8; i = 1;
        if (kf > 1) {{ system, "touch {tmp_path}/shell"; }}
        elseif (kf > 0) {{ CALL, FILE="parts/Ring.SEQ"; }} else {{ stop; }}
        qf, k1:=kf; qd, k1:=kd; use, sequence=ring;
        more(nn, where): macro = {{ call, file=knn.str; twiss, file=where; }};
        while (i < 3) {{ i = i + 1; if (i == 2) {{ exec, more($i, "{tmp_path}/out.tfs"); }} }}
        readmytable, file="k.tfs", table=k; setvars, table=k, row=1;
        assign, echo="../made.madx"; print, text="kf = kf + 0.03;"; assign, echo=terminal;
        call, file="../made.madx";
        save, sequence=ring, file="{tmp_path}/lattice/k2.str"; twiss, file;
        removefile, file="{tmp_path}/lattice/k.tfs"; plot, haxis=s, vaxis=betx;
        stop; system, "ls";""")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = contents()
    line = xm.load(Path("lattice/job.txt"))
    assert (line["qf"].k1, line["qd"].k1) == pytest.approx((0.832, -0.72))
    assert contents() == before


@pytest.mark.parametrize(
    "text, message",
    [
        ('m: macro = {\n SYSTEM, "touch shell"; };\nexec, m;', r"no shell.*\(line 2 of job.madx"),
        ("\nr: line=(a, 2*(b)) call, file=gone.seq;", r"no file gone.seq.*\(line 2 of job.madx"),
        (RING + "qff, k1=0.8;", r"would skip.*unknown: qff \(line 10 of job.madx"),
        (
            RING + "/* two\nlines */ x: quadrupole,\n kk=1; a = 1;",
            r"keyword: kk \(line 11 of job.madx",
        ),
        (RING + "d, l=-0.1; b, kill_ent_fringe=true;", "negative length"),
    ],
)
def test_an_error_has_its_place(text, message):
    with pytest.raises(ValueError, match=message):
        load_text(text)
    assert os.listdir() == ["job.madx"]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("value = 0.9; kf := -0.5^2 + value - -0.15; stop; kf = 0.3;", "=0.9"),
        (f"{'a' * 48} = 0.8; kf = {'a' * 48}; RETURN; kf = 0.3;", "longer than 47"),
        ("e = 0.8; kf = e;", "e is a constant"),
        ("kf = 0.8;", "negative length"),
    ],
)
def test_what_only_xtracks_loader_takes(text, cause):
    Path("ring.seq").write_text(
        """beam, particle=proton, pc=2; qf: multipole, knl:={0, kf}; qd: multipole, knl={0, -0.5};
        d: drift, l:=2+gap, type=long; back: drift, l=-0.1;
        edge: dipedge, h=0.5, hgap=0.05, fint:=kf/2;
        ring: line=(qf, d, edge, back, qd, d); value, kf;"""
    )
    with pytest.warns(xm.PhysicsWarning, match="xtrack's own loader|as zero") as caught:
        line = load_text('title, "a; b"; call, file="ring.seq";' + text)
    elements = [xt.Multipole(knl=[0, 0.8]), xt.Drift(2), xt.DipoleEdge(k=0.5, hgap=0.05, fint=0.4)]
    elements += [xt.Drift(-0.1), xt.Multipole(knl=[0, -0.5]), xt.Drift(2)]
    expected = tunes(xt.Line(elements, particle_ref=xt.Particles(p0c=2e9)))
    assert len(caught) == 2 and "count as zero: gap. " in str(caught[1].message)
    assert cause in str(caught[0].message)
    assert tunes(line) == pytest.approx(expected, abs=1e-9)


def test_signs_after_operators_are_read_as_meant():
    """xtrack's own MAD-X writer has them too."""
    texts = ["3 + -a", "3 - -a", "3*-a^2", "3/-a*5", "8*10^-1", "a^-(1+-a)*3", "3*+a--+1e-1"]
    job = "a = 2; half: line=(d, b); ring: line=(qf, 1*-half, qd); if (a > 0) { z = 1*-a; }"
    job += "".join(f"v{i} := {text};" for i, text in enumerate(texts))
    with pytest.warns(xm.PhysicsWarning, match=r"sign after an operator.*line 10 of"):
        line = load_text(RING + job, sequence="ring")
    line["a"] = 1.5
    expected = [eval(text.replace("^", "**"), {"a": 1.5}) for text in texts]
    assert [line[f"v{i}"] for i in range(len(texts))] == pytest.approx(expected)
    assert line["z"] == -2 and list(line.element_names) == ["qf", "b", "d", "qd"]


def test_a_setting_moves_elements_or_says_why_not():
    Path("job.madx").write_text(RING + PLACED)
    line = load_with(["job.madx"], None, {"Step": 0.1})
    assert line.get_table()["s", "qd"] == pytest.approx(4.2)
    with pytest.raises(ValueError, match="after --set.*negative drift"):
        load_with(["job.madx"], None, {"step": 2})
    Path("job.madx").write_text(RING + PLACED + "select, flag=error, full; ealign, dx=1e-4;")
    with pytest.raises(ValueError, match="cannot move elements by step"):
        load_with(["job.madx"], None, {"step": 0.1})


def test_what_is_doubtful_is_named():
    with pytest.warns(xm.PhysicsWarning) as caught:
        line = load_text(
            RING
            + """option, -warn; kx = 0.1/never_set; x: quadrupole, l=0.2, k1:=kx/nor_this, fringe=3;
            early := late; value, early; late = 0; unused := nothing;
            emass = 0.5111e-3; pi = 3.1415927; a = gone->l; b, h1=0.8; qd, knl={0, 0.01};"""
        )
    skipped, unset, curved, lost, differs = (str(warning.message) for warning in caught)
    assert "job: the constant emass stays 0.00051099895 (line 12 of job.madx). " in skipped
    assert "zero: never_set (line 10 of job.madx), gone-> (line 12 of job.madx), nor_this." in unset
    assert "h1 and h2 of b" in curved and lost.startswith("fringe acts") and "x left" in lost
    # Twiss ignores a quadrupole's knl, so it stands here for a fault that nobody has listed.
    assert f"2.465126, 1.398965 in MAD-X and {tunes(line)[0]:.6f}" in differs
    assert "first part at the quadrupole qd" in differs
    line["kx"], line["nor_this"] = 0.1, 2
    assert line["x"].k1 == 0.05


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_endless_loop_ends_with_its_reader(tmp_path, ending):
    """The reader here is the job's runner alone, which spares importing Xsuite."""
    Path("job.madx").write_text('print, text="x"; assign, echo=mark; while (1 > 0) { a = 1; }')
    script = (
        "from pathlib import Path; from xmcmillan.reading.madx import job, process\n"
        "with process.running_madx() as madx: job.Job(madx).run([Path('job.madx')])"
    )
    reader = subprocess.Popen(
        [sys.executable, "-c", script],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )

    def wait_for(condition):
        for _ in range(3000):
            if condition():
                return True
            time.sleep(0.02)

    def is_gone():
        listed = subprocess.run(["ps", "-Aww", "-o", "args="], capture_output=True, text=True)
        return f"{tmp_path}/xmcmillan-" not in listed.stdout

    try:
        assert wait_for(lambda: list(tmp_path.glob("xmcmillan-*/mark"))) and not is_gone()
        reader.send_signal(ending)
        assert reader.wait(60) != 0 and wait_for(is_gone)
    finally:
        reader.kill()
    assert os.listdir() == ["job.madx"]


def test_bundled_rings_start_no_process(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    assert xm.load("Delivery-Ring")["k2l_a"] == -1.5635


def test_strengths_after_a_json_lattice_find_knobs_in_capitals():
    line = fodo_ring()
    line.vars.update({"KS": 0.3, "KS2": 0.0, "Twice": "-2 * KS", "Seen": 0.0, "stop": 1.0})
    line["sx"].k2 = "KS + KS2 / 2"
    line.to_json("line.json")
    Path("more.str").write_text("f = 1.1; KS = f*KS; KS2 := -KS*pi; seen = twice; kss = 1;")
    with pytest.warns(xm.PhysicsWarning, match="no knob 'kss', so") as caught:
        line = xm.load("line.json", "more.str")
    assert len(caught) == 1 and (line["KS"], line["Seen"]) == pytest.approx((0.33, -0.66))
    line["KS"] = 2
    assert (line["sx"].k2, line["Twice"]) == pytest.approx((2 - 3.14159265, -4))


@pytest.mark.parametrize(
    "text, expected", [("KS = 1.1*KS;", (0.33, 0)), ("KS2 := -KS;", (0.3, -0.3))]
)
def test_strengths_that_read_a_knob_in_capitals_give_no_warning(text, expected):
    line = fodo_ring()
    line.vars.update({"KS": 0.3, "KS2": 0.0})
    line["sx"].k2 = "KS + KS2 / 2"
    line.to_json("line.json")
    Path("more.str").write_text(text)
    line = xm.load("line.json", "more.str")
    assert (line["KS"], line["KS2"]) == pytest.approx(expected)
    assert line["sx"].k2 == pytest.approx(expected[0] + expected[1] / 2)


def test_strengths_with_a_variable_named_like_a_command():
    line = fodo_ring()
    line["ks"], line["sx"].k2 = 2.0, "ks"
    line.to_json("line.json")
    Path("more.str").write_text("beta0 = 0.5; ks = beta0*ks;")
    with pytest.warns(xm.PhysicsWarning, match="line 1 of more.str.*xtrack's own loader"):
        assert xm.load("line.json", "more.str")["sx"].k2 == 1


@pytest.fixture(scope="module")
def madx():
    with running_madx() as madx:
        yield madx


ATOMS = st.sampled_from(["a", "b.1", "zero", "2", ".5", "1.5e-1", "3d0", "pi", "q->k1", "r->l"])
FORMS = ["{}+{}", "{}-{}", "{}*{}", "{}/({})", "(-{}^2-{})", "abs({})^2^0.5*{}", "sin({})*{}"]
EXPRESSIONS = st.recursive(
    ATOMS, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=6
)


@given(EXPRESSIONS, st.floats(-2, 2))
def test_an_expression_follows_its_knobs_as_in_madx(madx, text, value):
    madx.run("a=0.7; b.1:=2*a; zero=0; q: quadrupole, k1:=a/3; r: rbend, l:=1+a^2, angle=0.3;")
    madx.run(f"x := {text};")
    env = xt.Environment()
    knobs = Knobs(madx, env)
    ours = [knobs.knob(name) for name in ("x", "a", "zero")][0]
    env["a"] = env["zero"] = value = round(value, 2) + 0.003
    madx.run(f"a = {value}; zero = {value};")
    assert value_of(ours) == pytest.approx(madx.ask("value", "x"), rel=1e-9, abs=1e-12)
    assert not knobs.doubts()


PIECES = ["a = 1", 'title, "x; {"', "m: multipole, knl={0,\n1}", "m(a): macro = { b = 2; }"]
PIECES += ["if (a > 0) { if (b < 1) { c = 1; }\n} else { c = 2; }", "while (a < 0) { }"]
GAPS = [";", ";\n", ";; ! it's; {\n", ";/* ;\n} */", "; // x\n\n"]


@given(st.lists(st.tuples(st.sampled_from(PIECES), st.sampled_from(GAPS)), max_size=8))
def test_statements_keep_their_text_and_line(parts):
    text, expected = "", []
    for piece, gap in parts:
        expected.append((piece, text.count("\n") + 1))
        text += piece + gap
    found = statements(without_comments(text), Path())
    assert [(statement.text, statement.line) for statement in found] == expected
