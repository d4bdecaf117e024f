/* The inner loops of a round. Each does what a few NumPy lines do, in one pass and to the same bits,
 * so it must be built without fused multiply-adds. Arrays are contiguous, and callers see to their
 * types; every length and index is checked here. */

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#define AHEAD 24 /* entries; a scatter waits for memory unless it asks early */

static PyObject *finish(Py_buffer *views, int count, int sound, Py_ssize_t result) {
    for (int i = 0; i < count; i++) PyBuffer_Release(&views[i]);
    if (!sound) PyErr_SetString(PyExc_ValueError, "the arrays do not fit together");
    return sound ? PyLong_FromSsize_t(result) : NULL;
}

#define FOR_TYPE(T, name)                                                                        \
    WIDE static void propose_##name(Py_ssize_t n, const double *restrict u, double *restrict y,  \
                                    T *restrict e, const T *g, T *restrict out, double alpha,    \
                                    double gamma, T eta) {                                       \
        for (Py_ssize_t i = 0; i < n; i++) {                                                     \
            y[i] += gamma * u[i];                                                                \
            T d = (T)(g[i] * -alpha - y[i]);                                                     \
            out[i] = e[i] * eta + d;                                                             \
            e[i] += d;                                                                           \
        }                                                                                        \
    }                                                                                            \
                                                                                                 \
    WIDE static Py_ssize_t above_##name(Py_ssize_t n, const T *v, T limit, Py_ssize_t *found) {  \
        Py_ssize_t count = 0, i = 0;                                                             \
        for (; i + 64 <= n; i += 64) {                                                           \
            uint64_t words[8];                                                                   \
            uint8_t *flags = (uint8_t *)words;                                                   \
            for (int j = 0; j < 64; j++) flags[j] = !((v[i + j] <= limit) & (v[i + j] >= -limit)); \
            for (int w = 0; w < 8; w++)                                                          \
                for (int j = 8 * w; words[w] && j < 8 * w + 8; j++) {                            \
                    found[count] = i + j;                                                        \
                    count += flags[j];                                                           \
                }                                                                                \
        }                                                                                        \
        for (; i < n; i++)                                                                       \
            if (!(v[i] <= limit && v[i] >= -limit)) found[count++] = i;                          \
        return count;                                                                            \
    }                                                                                            \
                                                                                                 \
    static int add_at_##name(size_t n, T *target, Py_ssize_t k, const size_t *at,                \
                             const double *values, double factor) {                              \
        for (Py_ssize_t i = 0; i < k; i++) {                                                     \
            if (at[i] >= n) return 0;                                                            \
            if (i + AHEAD < k && at[i + AHEAD] < n) __builtin_prefetch(target + at[i + AHEAD], 1); \
            target[at[i]] += (T)(factor * values[i]);                                            \
        }                                                                                        \
        return 1;                                                                                \
    }

FOR_TYPE(float, float)
FOR_TYPE(double, double)

/* propose(u, y, e, gradient, outgoing, alpha, gamma, eta): the dense pass of CED-EF. */
static PyObject *propose(PyObject *module, PyObject *arguments) {
    Py_buffer a[5];
    double alpha, gamma, eta;
    if (!PyArg_ParseTuple(arguments, "y*w*w*y*w*ddd", a, a + 1, a + 2, a + 3, a + 4, &alpha, &gamma, &eta))
        return NULL;
    Py_ssize_t n = a[0].len / 8, length = a[2].len;
    int sound = a[1].len == 8 * n && a[3].len == length && a[4].len == length;
    Py_BEGIN_ALLOW_THREADS
    if (sound && length == 8 * n)
        propose_double(n, a[0].buf, a[1].buf, a[2].buf, a[3].buf, a[4].buf, alpha, gamma, eta);
    else if (sound && length == 4 * n)
        propose_float(n, a[0].buf, a[1].buf, a[2].buf, a[3].buf, a[4].buf, alpha, gamma, (float)eta);
    else
        sound = 0;
    Py_END_ALLOW_THREADS
    return finish(a, 5, sound, 0);
}

/* above(vector, threshold, found) -> count: where the magnitude is larger, or NaN. */
static PyObject *above(PyObject *module, PyObject *arguments) {
    Py_buffer a[2];
    double limit;
    if (!PyArg_ParseTuple(arguments, "y*dw*", a, &limit, a + 1)) return NULL;
    Py_ssize_t n = a[1].len / sizeof(Py_ssize_t), count = -1;
    if (a[0].len == 8 * n) count = above_double(n, a[0].buf, limit, a[1].buf);
    else if (a[0].len == 4 * n) count = above_float(n, a[0].buf, (float)limit, a[1].buf);
    return finish(a, 2, count >= 0, count);
}

/* add_at(target, indices, values, factor) */
static PyObject *add_at(PyObject *module, PyObject *arguments) {
    Py_buffer a[3];
    double factor;
    if (!PyArg_ParseTuple(arguments, "w*y*y*d", a, a + 1, a + 2, &factor)) return NULL;
    Py_ssize_t k = a[2].len / 8;
    int sound = a[1].len == k * (Py_ssize_t)sizeof(size_t);
    if (sound && a[0].itemsize == 8) sound = add_at_double(a[0].len / 8, a[0].buf, k, a[1].buf, a[2].buf, factor);
    else sound = sound && a[0].itemsize == 4 && add_at_float(a[0].len / 4, a[0].buf, k, a[1].buf, a[2].buf, factor);
    return finish(a, 3, sound, 0);
}

/* read_indices(data, low_bits, indices) -> whether `data` holds just that many, in rising order. */
static PyObject *read_indices(PyObject *module, PyObject *arguments) {
    Py_buffer a[2];
    int width;
    if (!PyArg_ParseTuple(arguments, "y*iw*", a, &width, a + 1)) return NULL;
    const uint8_t *lows = a[0].buf, *end = lows + a[0].len;
    Py_ssize_t *indices = a[1].buf, count = a[1].len / sizeof(Py_ssize_t), found = 0, last = -1;
    if (width < 0 || width > 32 || (count * width + 7) / 8 > a[0].len) return finish(a, 2, 0, 0);
    const uint8_t *bitmap = lows + (count * width + 7) / 8;
    uint64_t pending = 0;
    int pending_bits = 0;
    for (const uint8_t *byte = bitmap; byte < end; byte++)
        for (unsigned bits = *byte; bits; bits &= bits - 1) {
            if (found == count) return finish(a, 2, 1, 0);
            for (; pending_bits < width; pending_bits += 8) pending |= (uint64_t)*lows++ << pending_bits;
            Py_ssize_t high = 8 * (byte - bitmap) + __builtin_ctz(bits) - found;
            Py_ssize_t index = (Py_ssize_t)((uint64_t)high << width | (pending & ((1ull << width) - 1)));
            if (index <= last) return finish(a, 2, 1, 0);
            indices[found++] = last = index;
            pending >>= width;
            pending_bits -= width;
        }
    return finish(a, 2, 1, found == count);
}

static PyMethodDef functions[] = {
    {"propose", propose, METH_VARARGS, NULL},
    {"above", above, METH_VARARGS, NULL},
    {"add_at", add_at, METH_VARARGS, NULL},
    {"read_indices", read_indices, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "loops", NULL, 0, functions};

PyMODINIT_FUNC PyInit_loops(void) { return PyModuleDef_Init(&definition); }
