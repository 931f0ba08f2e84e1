"""The private names and layouts that we rely on, and a check that they are still there.

Attributes that only instances have are guarded where they are read, by `private_names`.
"""

from functools import cache
from importlib import import_module
from operator import attrgetter

import xtrack as xt

from . import TESTED, unknown_xsuite

_NAMES = {
    "xtrack": {
        "Line": "_element_dict _elements _get_attr_cache _has_valid_tracker _xdeps_eref _context "
        "_full_elements_from_composer _radiation_model _beamstrahlung_model _bhabha_model "
        "_spin_model _t_last_update_time_dependent_vars",
        "Tracker": "_compile_kernel_from_classes get_track_kernel_and_data_for_present_config",
        "BeamElement": "_arr2ctx _tpsa_track_kernel_description compile_tpsa_kernels",
        "Quadrupole": "_XoStruct._fields _XoStruct._has_refs _XoStruct._DressingClass _isthick "
        "_kernels _track_kernel_name _track_kernel_name_tpsa _thick_slice_class",
        "ThinSliceQuadrupole": "_XoStruct._parent.ftype._reftype",
        "Particles": "per_particle_vars scalar_vars _XoStruct._num_active_particles "
        "_XoStruct._num_lost_particles",
        "ParticlesTpsa": "_build_xobject _ref",
        "line": "element_classes _ALLOWED_ELEMENT_TYPES_IN_NEW _ALLOWED_ELEMENT_TYPES_DICT",
        "view": "View._get_viewed_object",
        "synctime": "COAST_STATE_RANGE_START",
        "track_flags": "flag_mapping",
        "tracker": "TrackerConfig",
    },
    "xtrack.prebuilt_kernel_definitions": {"NO_SYNRAD_ELEMENTS": "", "ONLY_XTRACK_ELEMENTS": ""},
    "xobjects": {"ContextCpu": "_build_sources", "Struct": "_from_buffer"},
    "xdeps.refs": {
        "BaseRef": "_get_value",
        "MutableRef": "_owner _key _expr",
        "BinOpExpr": "_lhs _rhs",
        "AddExpr": "_op_str",
        "UnaryOpExpr": "_arg",
        "CallRef": "_func _args _kwargs",
        "BuiltinRef": "_arg _op _params",
    },
}
SCALARS = ("q0", "mass0", "t_sim", "time_s", "reference_turns")  # of xt.Particles, in order
_TRACK_LINE = (
    "buffer tracker_data particles num_turns ele_start num_ele_track flag_end_turn_actions "
    "flag_reset_s_at_end_turn flag_monitor num_ele_line line_length buffer_tbt_monitor "
    "offset_tbt_monitor buffer_multi_element_monitor offset_multi_element_monitor io_buffer "
    "track_flags"
)
MISALIGNMENT = (
    *("shift_x", "shift_y", "shift_s", "rot_y_rad", "rot_x_rad", "rot_s_rad_no_frame"),
    *("rot_s_rad", "rot_shift_anchor"),
)


@cache
def check_names() -> None:
    try:
        for module, owners in _NAMES.items():
            for owner, names in owners.items():
                found = getattr(import_module(module), owner)
                # By `dir`, since an element's fields cannot be read from its class.
                for path, _, name in (name.rpartition(".") for name in names.split()):
                    if name not in dir(attrgetter(path)(found) if path else found):
                        raise AttributeError(f"{owner} has no {name}")
        changed = [what for what, (now, known) in _layouts().items() if now != known]
    except (AttributeError, ImportError, KeyError, TypeError) as error:
        raise unknown_xsuite(str(error)) from error
    if changed:
        raise unknown_xsuite(f"{' and '.join(changed)} have changed")


def _layouts() -> dict[str, tuple[object, object]]:
    """What we call or read by position, where a change would give wrong numbers and no error."""
    track_line = xt.Tracker.get_kernel_descriptions([xt.Drift])["track_line"]
    element = xt.Drift._kernels[xt.Drift._track_kernel_name]
    fields = xt.Particles.per_particle_vars
    moves = sorted(getattr(xt.Quadrupole._XoStruct, name).offset for name in MISALIGNMENT)
    return {
        "the tracking kernel's arguments": ([a.name for a in track_line.args], _TRACK_LINE.split()),
        "an element kernel's arguments": (
            [argument.name for argument in element.args],
            ["el", "particles", "flag_increment_at_element", "io_buffer"],
        ),
        "the particles' scalars": (tuple(name for _, name in xt.Particles.scalar_vars), SCALARS),
        "the particles' fields": (
            [kind._size for kind, _ in fields],
            [8] * (len(fields) - 4) + [4] * 4,  # the last hold the random numbers
        ),
        "the fields of a misalignment": (moves, [*range(moves[0], moves[0] + 64, 8)]),
    }


def is_tested_version() -> bool:
    packages = TESTED.keys() - {"xsuite"}  # which holds only the prebuilt kernels
    return all(import_module(name).__version__ == TESTED[name] for name in packages)
