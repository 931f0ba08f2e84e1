#ifndef XMCMILLAN_EXTRACTOR_H
#define XMCMILLAN_EXTRACTOR_H

#include "xtrack/headers/track.h"

// A record is x, px, y, py, delta and 1 + the element's position; that last is 0 in an empty one.
GPUFUN void OneTurnMapExtractor_track_local_particle(
    OneTurnMapExtractorData el, LocalParticle* part0
) {
#ifndef XTRACK_TPSA_TRACK
    if (LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK)) return;
    int64_t const num_particles = OneTurnMapExtractorData_get_num_particles(el);
    int64_t const num_turns = OneTurnMapExtractorData_get_num_turns(el);
    GPUGLMEM double* records = OneTurnMapExtractorData_getp1_records(el, 0);

    START_PER_PARTICLE_BLOCK(part0, part);
        int64_t const id = LocalParticle_get_particle_id(part);
        int64_t const turn = LocalParticle_get_at_turn(part);  // negative during twiss
        if (0 <= id && id < num_particles && 0 <= turn && turn < num_turns) {
            GPUGLMEM double* record = records + 6 * (id * num_turns + turn);
            record[0] = LocalParticle_get_x(part);
            record[1] = LocalParticle_get_px(part);
            record[2] = LocalParticle_get_y(part);
            record[3] = LocalParticle_get_py(part);
            record[4] = LocalParticle_get_delta(part);
            record[5] = 1 + LocalParticle_get_at_element(part);
            // The next pass of an earlier run must not be paired with this one.
            if (turn + 1 < num_turns) record[11] = 0;
        }
    END_PER_PARTICLE_BLOCK;
#endif
}

#endif
