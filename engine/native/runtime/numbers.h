/* The numbers that generated code and steppers compute with.
 *
 * `real` is a double, or with PW_LANES a vector that holds one run in each lane. Truth is 1 or 0 in both.
 * `pack` is as many consecutive reals as the steppers' linear combinations take at once.
 * `tangent`, with PW_DIRECTIONS, holds a number's derivatives in that many directions.
 */
#ifndef PW_NUMBERS_H
#define PW_NUMBERS_H

#include <math.h>
#include <stdbool.h>

#ifdef __GNUC__
/* Generated functions all take the same parameters, and a tangent may be computed for a value that needs none. */
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-function"
#endif

/* Short loops are unrolled where the compiler can, so that table entries become constants. With lanes, loops over the
 * states are unrolled too, since an ensemble repays the longer compilation.
 */
#ifdef __GNUC__
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif
#ifdef PW_LANES
#define UNROLLED_IN_LANES UNROLLED
#else
#define UNROLLED_IN_LANES
#endif

#ifdef PW_DIRECTIONS
typedef double tangent __attribute__((vector_size(8 * PW_DIRECTIONS), aligned(8), may_alias));

static inline tangent t_if(bool condition, tangent a)
{
    if (!condition)
        a = (tangent){0};
    return a;
}
#endif

#ifdef PW_LANES

typedef double real __attribute__((vector_size(8 * PW_LANES), aligned(8), may_alias));
typedef long long mask __attribute__((vector_size(8 * PW_LANES)));
typedef real pack;
#define PACK 1

static inline real r_of(double x) { return x - (real){0}; }
static inline real blend(mask choice, real a, real b) { return (real)((choice & (mask)a) | (~choice & (mask)b)); }
static inline real truth(mask choice) { return (real)(choice & (mask)r_of(1)); }
static inline real r_abs(real a) { return (real)((mask)a & ~(mask)r_of(-0.0)); }

static inline bool r_any(real a)
{
    bool any = false;
    for (int lane = 0; lane < PW_LANES; lane++)
        any |= a[lane] != 0;
    return any;
}

static inline real each_lane(double function(double), real a)
{
    for (int lane = 0; lane < PW_LANES; lane++)
        a[lane] = function(a[lane]);
    return a;
}

static inline real r_pow(real a, real b)
{
    for (int lane = 0; lane < PW_LANES; lane++)
        a[lane] = pow(a[lane], b[lane]);
    return a;
}

#else

typedef double real;
typedef bool mask;
#if defined(__GNUC__) && PW_WIDTH > 1
#define PACK PW_WIDTH
typedef double pack __attribute__((vector_size(8 * PACK), aligned(8), may_alias));
#else
#define PACK 1
typedef double pack;
#endif

static inline real r_of(double x) { return x; }
static inline real blend(mask choice, real a, real b) { return choice ? a : b; }
static inline real truth(mask choice) { return choice; }
static inline real r_abs(real a) { return fabs(a); }
static inline bool r_any(real a) { return a != 0; }
static inline real each_lane(double function(double), real a) { return function(a); }
static inline real r_pow(real a, real b) { return pow(a, b); }

#endif

static inline real r_min(real a, real b) { return blend((mask)(b < a), b, a); }
static inline real r_max(real a, real b) { return blend((mask)(b > a), b, a); }
static inline real r_if(real condition, real a) { return blend((mask)(condition != 0), a, r_of(0)); }
static inline real r_finite(real a) { return blend((mask)(r_abs(a) < INFINITY), a, r_of(0)); }

#endif
