// A polynomial map of (x, px, y, py) that carries delta and updates zeta.
// polynomial_map.py defines the map, and map_tables.py lays out the numbers.
// One text serves a block of particles on a CPU, one particle on a GPU, and a power series.
#ifndef XMCMILLAN_POLYNOMIAL_MAP_H
#define XMCMILLAN_POLYNOMIAL_MAP_H

#include "xtrack/headers/track.h"

#define XM_REFUSED -703
#define XM_DEPTH 32  // more than the highest degree

enum {
    XM_TO_NORMAL = 0, XM_FROM_NORMAL = 16, XM_ORBIT_IN = 32, XM_ORBIT_OUT = 40, XM_SLIP_IN = 48,
    XM_SLIP_OUT = 52, XM_LIMITS = 56, XM_DELTA = 58, XM_CHI = 60, XM_BETA0 = 62, XM_TERMS = 63
};

#if defined(XTRACK_TPSA_TRACK)
    struct XmReal : xt_float_or_tpsa {  // a series that can stand in an array
        XmReal() : xt_float_or_tpsa(0.) {}
        template <class T> XmReal(T const& value) : xt_float_or_tpsa(value) {}
        using xt_float_or_tpsa::operator=;
    };
#else
    typedef double XmReal;
#endif

#define XM_VALUE(x) xt_float_or_tpsa_const_part(x)
typedef XmReal XmRow[XM_LANES];
#define XM_DOT(a, v) ((a)[0] * v[0][l] + (a)[1] * v[1][l] + (a)[2] * v[2][l] + (a)[3] * v[3][l])

// Five polynomials in five variables. The monomials come depth first, so that each is one
// variable times a monomial on a short stack: steps holds its degree and that variable.
#define XM_POLYNOMIALS \
    int64_t const count, GPUGLMEM int64_t const* steps, GPUGLMEM double const* c, \
    XmRow* variables, XmRow* out

#ifdef XM_BLOCKS
    typedef float XmSingleRow[XM_LANES];
    #define XM_SINGLE_POLYNOMIALS \
        int64_t const count, int64_t const* steps, float const* c, \
        XmSingleRow* variables, XmSingleRow* out
    // The map's `change` in single precision, for variables that are scaled to reach 1.
    typedef struct {
        void (*evaluate)(XM_SINGLE_POLYNOMIALS);
        float* coefficients;  // none for double precision
        double per_unit[5];
    } XmSingle;
    #define XM_UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
    // As many vectors side by side as leave all 5 sums of each in registers.
    #define XM_DEFINE_EVALUATE(name, arguments, Real, attributes, bytes, across) \
        static __attribute__((XM_FUSED attributes)) void name(arguments) { \
            typedef Real Vector __attribute__((vector_size(bytes), may_alias)); \
            for (int first = 0; first < XM_LANES; first += across * bytes / sizeof(Real)) { \
                Vector stack[XM_DEPTH][across], sum[5][across]; \
                Vector const zero = {0}; \
                XM_UNROLLED(r, across) { \
                    stack[0][r] = zero + (Real) 1; \
                    XM_UNROLLED(k, 5) sum[k][r] = zero + c[k]; \
                } \
                for (int64_t i = 1; i < count; i++) { \
                    Vector* const top = stack[steps[2 * i]]; \
                    Vector const* const factor = (Vector*) (variables[steps[2 * i + 1]] + first); \
                    Vector term[across]; \
                    XM_UNROLLED(r, across) term[r] = top[r - across] * factor[r]; \
                    XM_UNROLLED(r, across) top[r] = term[r]; \
                    XM_UNROLLED(k, 5) XM_UNROLLED(r, across) sum[k][r] += c[5 * i + k] * term[r]; \
                } \
                XM_UNROLLED(k, 5) XM_UNROLLED(r, across) ((Vector*) (out[k] + first))[r] = sum[k][r]; \
            } \
        }
    #define XM_EVALUATOR , void (*const evaluate)(XM_POLYNOMIALS)
    #define XM_EVALUATE , evaluate
    #define XM_SINGLE , XmSingle const* single

    XM_INLINE void XmMap_round(PolynomialMapData el, XmSingle* single) {
        double const* t = PolynomialMapData_getp1_table(el, 0);
        int64_t const* steps = PolynomialMapData_getp1_steps(el, 0);
        double const rx = sqrt(t[XM_LIMITS]), ry = sqrt(t[XM_LIMITS + 1]);
        double units[5] = {rx, rx, ry, ry, t[XM_DELTA + 1]}, sizes[XM_DEPTH] = {1.};
        for (int k = 0; k < 5; k++) single->per_unit[k] = 1. / units[k];
        for (int64_t i = 0, count = PolynomialMapData_get_counts(el, 0); i < count; i++) {
            int64_t const degree = steps[2 * i];
            if (i) sizes[degree] = sizes[degree - 1] * units[steps[2 * i + 1]];
            for (int k = 5 * i; k < 5 * i + 5; k++)
                single->coefficients[k] = t[XM_TERMS + k] * sizes[degree];
        }
    }
#else
    GPUFUN void XmMap_evaluate(XM_POLYNOMIALS) {
        XmReal stack[XM_DEPTH];
        stack[0] = 1.;
        for (int k = 0; k < 5; k++) out[k][0] = c[k];
        for (int64_t i = 1; i < count; i++) {
            int64_t const degree = steps[2 * i];
            stack[degree] = stack[degree - 1] * variables[steps[2 * i + 1]][0];
            for (int k = 0; k < 5; k++) out[k][0] += c[5 * i + k] * stack[degree];
        }
    }
    #define evaluate XmMap_evaluate
    #define XM_EVALUATOR
    #define XM_EVALUATE
    #define XM_SINGLE
#endif

// The inverse of 1 - S H / 2, from the upper triangle of the Hessian H. It is near 1: no pivots.
XM_INLINE void XmMap_invert(XmRow* hessian, XmRow* m) {
    for (int i = 0, n = 0; i < 4; i++) for (int j = i; j < 4; j++, n++) XM_EACH {
        m[4 * (i ^ 1) + j][l] = (i & 1 ? -0.5 : 0.5) * hessian[n][l] + (double) ((i ^ 1) == j);
        m[4 * (j ^ 1) + i][l] = (j & 1 ? -0.5 : 0.5) * hessian[n][l] + (double) ((j ^ 1) == i);
    }
    for (int p = 0; p < 4; p++) {
        XM_ALIGNED XmRow factor;
        XM_EACH { factor[l] = 1. / m[5 * p][l]; m[5 * p][l] = 1.; }
        for (int j = 0; j < 4; j++) XM_EACH m[4 * p + j][l] *= factor[l];
        for (int i = 0; i < 4; i++) if (i != p) {
            XM_EACH { factor[l] = m[4 * i + p][l]; m[4 * i + p][l] = 0.; }
            for (int j = 0; j < 4; j++) XM_EACH m[4 * i + j][l] -= factor[l] * m[4 * p + j][l];
        }
    }
}

// Solve change = S grad G(w + change / 2) from a guess, by Newton's method with one Hessian.
// Each particle stops on its own, so that its neighbours in the block do not touch its last bit.
XM_INLINE void XmMap_solve(
    PolynomialMapData el, XmRow* w, XmRow* change, double* valid XM_EVALUATOR
) {
    int64_t const before = PolynomialMapData_get_counts(el, 0);
    int64_t const n = PolynomialMapData_get_counts(el, 1), nh = PolynomialMapData_get_counts(el, 2);
    GPUGLMEM int64_t const* steps = PolynomialMapData_getp1_steps(el, 2 * before);
    GPUGLMEM double const* table = PolynomialMapData_getp1_table(el, 0);
    GPUGLMEM double const* c = table + XM_TERMS + 5 * before;
    double const extent = table[XM_LIMITS] + table[XM_LIMITS + 1], rounding = 1e-30 * extent;
    XM_ALIGNED XmRow middle[5], force[10], inverse[16], step;
    XM_ALIGNED double busy[XM_LANES], size[XM_LANES], last[XM_LANES];
#ifdef XTRACK_TPSA_TRACK
    int const least = 3 + w[0][0].mo();  // each round settles one more order
#else
    int const least = 0;
#endif

    XM_EACH { middle[4][l] = w[4][l]; busy[l] = valid[l]; last[l] = 100 * extent; }
    for (int round = 0, any = 1; any && round < 24 + least; round++) {
        for (int i = 0; i < 4; i++) XM_EACH middle[i][l] = w[i][l] + 0.5 * change[i][l];
        if (round == 0) {
            evaluate(nh, steps + 2 * n, c + 5 * n, middle, force);
            evaluate(nh, steps + 2 * n, c + 5 * (n + nh), middle, force + 5);
            XmMap_invert(force, inverse);
        }
        evaluate(n, steps, c, middle, force);
        for (int i = 0; i < 5; i++) XM_EACH force[i][l] = busy[l] * (force[i][l] - change[i][l]);
        XM_EACH { change[4][l] += force[4][l]; size[l] = 0; }
        for (int i = 0; i < 4; i++) {
            XM_EACH step[l] = 0.;
            for (int j = 0; j < 4; j++) XM_EACH step[l] += inverse[4 * i + j][l] * force[j][l];
            XM_EACH { change[i][l] += step[l]; size[l] += POW2(XM_VALUE(step[l])); }
        }
        // What is left is about this step times the ratio of the last two. The first is a true
        // Newton step, and leaves less than its square over the amplitude.
        any = 0;
        XM_EACH {
            int const settled = (size[l] <= rounding) | (POW2(size[l]) <= rounding * last[l]);
            busy[l] = settled & (round >= least) ? 0. : busy[l];
            last[l] = size[l];
        }
        XM_EACH any |= busy[l] != 0;
    }
    XM_EACH valid[l] -= busy[l];
}

// The `count` particles from `first` on.
XM_INLINE void XmMap_block(
    PolynomialMapData el, LocalParticle* part, int64_t const first, int const count
    XM_EVALUATOR XM_SINGLE
) {
    GPUGLMEM double const* t = PolynomialMapData_getp1_table(el, 0);
    XM_ALIGNED XmRow z[4], w[5], change[5], rvv;
    XM_ALIGNED double chi[XM_LANES], scale[XM_LANES], beta0[XM_LANES], valid[XM_LANES];

    XM_READ(z[0], x); XM_READ(z[1], px); XM_READ(z[2], y); XM_READ(z[3], py);
    XM_READ(w[4], delta); XM_READ(rvv, rvv); XM_READ(chi, chi); XM_READ(beta0, beta0);
    // In magnets, another species moves as the reference would with its momenta over chi.
    XM_EACH {
        scale[l] = t[XM_CHI] / chi[l];
        w[4][l] = w[4][l] * scale[l] + (scale[l] - 1. - t[XM_DELTA]);
        z[1][l] *= scale[l];
        z[3][l] *= scale[l];
    }
    for (int i = 0; i < 4; i++) XM_EACH z[i][l] -= t[XM_ORBIT_IN + i] + t[XM_ORBIT_IN + 4 + i] * w[4][l];
    for (int i = 0; i < 4; i++) XM_EACH w[i][l] = XM_DOT(t + XM_TO_NORMAL + 4 * i, z);
    XM_EACH valid[l] =  // false for NaN too
        (POW2(XM_VALUE(w[0][l])) + POW2(XM_VALUE(w[1][l])) <= t[XM_LIMITS])
        & (POW2(XM_VALUE(w[2][l])) + POW2(XM_VALUE(w[3][l])) <= t[XM_LIMITS + 1])
        & (fabs(XM_VALUE(w[4][l])) <= t[XM_DELTA + 1])
        & (fabs(scale[l] - 1.) <= t[XM_CHI + 1])
        & (t[XM_BETA0] * fabs(beta0[l] - t[XM_BETA0]) <= 1e-12) ? 1. : 0.;
    int const whole = XmLanes_all(valid);
    if (!whole) XM_EACH if (valid[l] == 0) for (int i = 0; i < 5; i++) w[i][l] = 0.;

    int64_t const terms = PolynomialMapData_get_counts(el, 0);
    GPUGLMEM int64_t const* steps = PolynomialMapData_getp1_steps(el, 0);
#ifdef XM_BLOCKS
    if (single->coefficients) {
        XM_ALIGNED XmSingleRow scaled[5], sums[5];
        for (int i = 0; i < 5; i++) XM_EACH scaled[i][l] = w[i][l] * single->per_unit[i];
        single->evaluate(terms, steps, single->coefficients, scaled, sums);
        for (int i = 0; i < 5; i++) XM_EACH change[i][l] = sums[i][l];
    } else
#endif
    evaluate(terms, steps, t + XM_TERMS, w, change);
    int const is_implicit = PolynomialMapData_get_counts(el, 1) != 0;
    if (is_implicit) XmMap_solve(el, w, change, valid XM_EVALUATE);

    XM_EACH change[4][l] += XM_DOT(t + XM_SLIP_IN, w);
    for (int i = 0; i < 4; i++) XM_EACH w[i][l] += change[i][l];
    XM_EACH change[4][l] -= XM_DOT(t + XM_SLIP_OUT, w);
    for (int i = 0; i < 4; i++) XM_EACH z[i][l] =
        t[XM_ORBIT_OUT + i] + t[XM_ORBIT_OUT + 4 + i] * w[4][l]
        + XM_DOT(t + XM_FROM_NORMAL + 4 * i, w);
    double const length = PolynomialMapData_get_length(el), per_chi = 1. / t[XM_CHI];
    XM_EACH {
        z[1][l] *= chi[l] * per_chi;
        z[3][l] *= chi[l] * per_chi;
        change[4][l] = (length * (rvv[l] - 1.) + change[4][l]) / rvv[l];
    }

#if defined(XM_IN_A_LINE) && !defined(XTRACK_MULTIPOLE_NO_SYNRAD)
    int const refused = 1;  // the line radiates or tracks spin
#else
    int const refused = PolynomialMapData_get_refused(el, 0) != 0;
#endif
#ifdef XM_BLOCKS
    if (!refused && (is_implicit ? XmLanes_all(valid) : whole) && XmLanes_live(part, first, count)) {
        XM_WRITE(set_x, z[0][l]); XM_WRITE(set_px, z[1][l]);
        XM_WRITE(set_y, z[2][l]); XM_WRITE(set_py, z[3][l]);
        XM_WRITE(add_to_zeta, change[4][l]); XM_WRITE(add_to_s, length);
        return;
    }
#endif
    for (int l = 0; l < count; l++) {
        XM_SELECT(part, first + l);
        if (LocalParticle_get_state(part) <= 0) continue;
        if (refused || valid[l] == 0) {
            LocalParticle_set_state(part, refused ? XM_REFUSED : XM_OUTSIDE_MAP);
            continue;
        }
        LocalParticle_set_x(part, z[0][l]);
        LocalParticle_set_px(part, z[1][l]);
        LocalParticle_set_y(part, z[2][l]);
        LocalParticle_set_py(part, z[3][l]);
        LocalParticle_add_to_zeta(part, change[4][l]);
        LocalParticle_add_to_s(part, length);
    }
}

#ifdef XM_BLOCKS
    #define XM_DEFINE_TRACK(name, attributes, bytes, across) \
        XM_DEFINE_EVALUATE(name##_double, XM_POLYNOMIALS, double, attributes, bytes, across) \
        XM_DEFINE_EVALUATE(name##_single, XM_SINGLE_POLYNOMIALS, float, attributes, bytes, 2) \
        static __attribute__((XM_FUSED attributes)) void name( \
            PolynomialMapData el, LocalParticle part, int64_t const begin, int64_t const end \
        ) { \
            int const is_single = PolynomialMapData_get_single_precision(el) != 0; \
            float rounded[is_single ? 5 * PolynomialMapData_get_counts(el, 0) : 1]; \
            XmSingle single = {name##_single, is_single ? rounded : NULL}; \
            if (is_single) XmMap_round(el, &single); \
            for (int64_t i = begin; i < end; i += XM_LANES) \
                XmMap_block(el, &part, i, XM_COUNT(i, end), name##_double, &single); \
        }
    XM_DEFINE_TRACK(XmMap_anywhere, noinline, 16, 2)
    #ifdef __x86_64__
        XM_DEFINE_TRACK(XmMap_avx2, XM_AVX2, 32, 2)
        XM_DEFINE_TRACK(XmMap_avx512, XM_AVX512, 64, 4)
    #endif
#endif

GPUFUN void PolynomialMap_track_local_particle(PolynomialMapData el, LocalParticle* part0) {
#ifdef XM_BLOCKS
    XM_DISPATCH(XmMap, PolynomialMapData_get_widest_vector(el));
#else
    START_PER_PARTICLE_BLOCK(part0, part);
        XmMap_block(el, part, 0, 1);
    END_PER_PARTICLE_BLOCK;
    #undef evaluate
#endif
}

#endif
