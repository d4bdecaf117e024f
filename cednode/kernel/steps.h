/* The dense passes of local steps. */

#pragma once
#include "vectors.h"

/* What the dual takes from the model in one step. */
typedef struct {
    double of_y, of_u;
    const double *y, *u;
} Correction;

#define CORRECTION(by, i) ((by).of_y * (by).y[i] + (by).of_u * (by).u[i])

/* `start` may be `w` itself. */
#define LOCAL_STEP(T, G)                                                                       \
    WIDE static void local_step_##T##_##G(size_t n, const T *start, T *w, T *restrict sum,     \
                                          const G *g, double pace, double rate, Correction by) { \
        for (size_t i = 0; i < n; i++) {                                                       \
            double step = g[i] * pace;                                                         \
            sum[i] = (T)(sum[i] + step);                                                       \
            w[i] = (T)(start[i] - (step * rate + CORRECTION(by, i)));                          \
        }                                                                                      \
    }

LOCAL_STEP(float, float)
LOCAL_STEP(float, double)
LOCAL_STEP(double, double)

#define SUM_BLOCK 2048

/* `weights` are an optimizer's own, and `w` is the node's copy of them. */
#define MOVES(T)                                                                                   \
    WIDE static void correct_gradient_##T(size_t n, T *out, const T *g, Correction by) {           \
        for (size_t i = 0; i < n; i++) out[i] = (T)CORRECTION(by, i) + g[i];                       \
    }                                                                                              \
                                                                                                   \
    /* A block at a time, so that the sum stays in the cache. The first vector may be `out`. */    \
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
    }                                                                                              \
                                                                                                   \
    WIDE static void correct_##T(size_t n, T *restrict weights, T *restrict w, Correction by) {    \
        for (size_t i = 0; i < n; i++) weights[i] = w[i] = (T)(weights[i] - CORRECTION(by, i));    \
    }                                                                                              \
                                                                                                   \
    WIDE static void propose_move_##T(size_t n, const T *weights, const T *start,                  \
                                      const double *restrict u, double *restrict y, T *restrict e, \
                                      T *restrict out, const double *factors) {                    \
        double of_move = factors[0], of_y = factors[1], of_u = factors[2], gamma = factors[3];     \
        T eta = (T)factors[4];                                                                     \
        for (size_t i = 0; i < n; i++) {                                                           \
            T d = (T)((weights[i] - start[i]) * of_move - (of_y * y[i] + of_u * u[i]));            \
            y[i] += gamma * u[i];                                                                  \
            out[i] = e[i] * eta + d;                                                               \
            e[i] += d;                                                                             \
        }                                                                                          \
    }

MOVES(float)
MOVES(double)
