/* The dense passes of local steps. */

#pragma once
#include "vectors.h"

/* What the dual takes from the model in one step. */
typedef struct {
    double of_y, of_u;
    const void *y; /* of the type Y */
    const double *u;
} Correction;

#define CORRECTION(Y, by, i) ((Y)(by).of_y * ((const Y *)(by).y)[i] + (by).of_u * (by).u[i])

/* y is float64, or float32 beside a model of that type. */
#define FIT(model, y) ((y).itemsize >= (model).itemsize)
#define FOR_TYPES_OF(model, y, loop, ...)                         \
    ((model).itemsize == 8 ? loop##_double_double(__VA_ARGS__)    \
     : (y).itemsize == 8   ? loop##_float_double(__VA_ARGS__)     \
                           : loop##_float_float(__VA_ARGS__))

/* `start` may be `w` itself. */
#define LOCAL_STEP(T, G)                                                                       \
    WIDE static void local_step_##T##_##G(size_t n, const T *start, T *w, T *restrict sum,     \
                                          const G *g, double pace, double rate, Correction by) { \
        for (size_t i = 0; i < n; i++) {                                                       \
            double step = g[i] * pace;                                                         \
            sum[i] = (T)(sum[i] + step);                                                       \
            w[i] = (T)(start[i] - (step * rate + CORRECTION(double, by, i)));                  \
        }                                                                                      \
    }

LOCAL_STEP(float, float)
LOCAL_STEP(float, double)
LOCAL_STEP(double, double)

#define SUM_BLOCK 2048

/* A block at a time, so that the sum stays in the cache. The first vector may be `out`. */
#define COMBINE(T)                                                                                 \
    WIDE static void combine_##T(size_t n, T *out, int count, const void *const *vectors,          \
                                 const double *factors) {                                          \
        for (size_t first = 0; first < n; first += SUM_BLOCK) {                                    \
            size_t end = n - first < SUM_BLOCK ? n : first + SUM_BLOCK;                            \
            for (int term = 0; term < count; term++) {                                             \
                const T factor = (T)factors[term], *v = vectors[term];                             \
                if (term) for (size_t i = first; i < end; i++) out[i] += factor * v[i];            \
                else for (size_t i = first; i < end; i++) out[i] = factor * v[i];                  \
            }                                                                                      \
        }                                                                                          \
    }

COMBINE(float)
COMBINE(double)

/* `weights` are an optimizer's own, and `w` is the node's copy of them. */
#define MOVES(T, Y)                                                                                \
    WIDE static void correct_gradient_##T##_##Y(size_t n, T *out, const T *g, Correction by) {     \
        for (size_t i = 0; i < n; i++) out[i] = (T)CORRECTION(Y, by, i) + g[i];                    \
    }                                                                                              \
                                                                                                   \
    WIDE static void correct_##T##_##Y(size_t n, T *restrict weights, T *restrict w,               \
                                       Correction by) {                                            \
        for (size_t i = 0; i < n; i++) weights[i] = w[i] = (T)(weights[i] - CORRECTION(Y, by, i)); \
    }                                                                                              \
                                                                                                   \
    /* `weights` may be `out`. */                                                                  \
    WIDE static void propose_move_##T##_##Y(size_t n, const T *weights, const T *start,            \
                                            const double *restrict u, Y *restrict y,               \
                                            T *restrict e, T *out, const double *factors) {        \
        double of_move = factors[0], of_u = factors[2], gamma = factors[3];                        \
        Y of_y = (Y)factors[1];                                                                    \
        T eta = (T)factors[4];                                                                     \
        for (size_t i = 0; i < n; i++) {                                                           \
            T d = (T)((weights[i] - start[i]) * of_move - (of_y * y[i] + of_u * u[i]));            \
            y[i] = (Y)(y[i] + gamma * u[i]);                                                       \
            out[i] = e[i] * eta + d;                                                               \
            e[i] += d;                                                                             \
        }                                                                                          \
    }

MOVES(float, float)
MOVES(float, double)
MOVES(double, double)
