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
