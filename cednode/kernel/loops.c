/* The inner loops of a round. Each does what a few NumPy lines do, to the same bits, so it must be
 * built without fused multiply-adds.
 *
 * A function returns None, with no state changed, when it meets an array of another type or layout
 * or a value that is out of the ordinary. NumPy then does the work, and words any error. */

#include "arguments.h"
#include "coding.h"
#include "envelope.h"
#include "levels.h"
#include "pieces.h"
#include "steps.h"
#include "vectors.h"

#define VERSION 10 /* as in __init__.py */

/* propose(u, y, e, gradient, outgoing, alpha, gamma, eta) -> True: the dense pass of CED-EF. */
FUNCTION(propose) {
    TAKE("dDFfFnnn");
    Py_ssize_t n = COUNT(v[0]);
    if (!are_as_long(&a)) return refuse(&a);
    if (v[3].len != v[2].len || v[4].len != v[2].len) return decline(&a);
    BESIDE_PYTHON(n, FOR_TYPE_OF(v[2], propose, n, v[0].buf, v[1].buf, v[2].buf, v[3].buf, v[4].buf,
                                 a.numbers[0], a.numbers[1], a.numbers[2]));
    return finish(&a, Py_NewRef(Py_True));
}

/* local_step(start, w, sum, gradient, pace, rate, of_y, y, of_u, u) -> True */
FUNCTION(local_step) {
    TAKE("fFFfnnndnd");
    size_t n = COUNT(v[0]);
    if (!are_as_long(&a)) return refuse(&a);
    if (v[1].len != v[0].len || v[2].len != v[0].len || v[3].len < v[0].len) return decline(&a);
    Correction by = {a.numbers[2], a.numbers[3], v[4].buf, v[5].buf};
#define STEP(loop) loop(n, v[0].buf, v[1].buf, v[2].buf, v[3].buf, a.numbers[0], a.numbers[1], by)
    BESIDE_PYTHON(n, v[0].itemsize == 8   ? STEP(local_step_double_double)
                     : v[3].itemsize == 8 ? STEP(local_step_float_double)
                                          : STEP(local_step_float_float));
    return finish(&a, Py_NewRef(Py_True));
}

/* combine(out, factor, vector, ...) -> True: the sum of up to five such terms. */
FUNCTION(combine) {
    char kinds[] = "Fnfnfnfnfnf";
    if (count >= 3 && count % 2 && count < (Py_ssize_t)sizeof kinds) kinds[count] = 0;
    TAKE(kinds);
    const void *vectors[5];
    for (int i = 1; i < a.held; i++) {
        if (v[i].len != v[0].len || v[i].itemsize != v[0].itemsize) return refuse(&a);
        vectors[i - 1] = v[i].buf;
    }
    size_t n = COUNT(v[0]);
    BESIDE_PYTHON(n, FOR_TYPE_OF(v[0], combine, n, v[0].buf, a.held - 1, vectors, a.numbers));
    return finish(&a, Py_NewRef(Py_True));
}

/* correct(weights, w, of_y, y, of_u, u) -> True */
FUNCTION(correct) {
    TAKE("FFnfnd");
    size_t n = COUNT(v[0]);
    if (!are_as_long(&a) || v[1].len != v[0].len || !FIT(v[0], v[2])) return refuse(&a);
    Correction by = {a.numbers[0], a.numbers[1], v[2].buf, v[3].buf};
    BESIDE_PYTHON(n, FOR_TYPES_OF(v[0], v[2], correct, n, v[0].buf, v[1].buf, by));
    return finish(&a, Py_NewRef(Py_True));
}

/* propose_move(weights, start, u, y, e, outgoing, of_move, of_y, of_u, gamma, eta) -> True */
FUNCTION(propose_move) {
    TAKE("ffdFFFnnnnn");
    size_t n = COUNT(v[0]);
    if (!are_as_long(&a) || v[1].len != v[0].len || v[4].len != v[0].len || v[5].len != v[0].len)
        return refuse(&a);
    if (!FIT(v[0], v[3])) return decline(&a);
    BESIDE_PYTHON(n, FOR_TYPES_OF(v[0], v[3], propose_move, n, v[0].buf, v[1].buf, v[2].buf, v[3].buf,
                                  v[4].buf, v[5].buf, a.numbers));
    return finish(&a, Py_NewRef(Py_True));
}

/* logistic_slopes(tanh, targets) -> True, with the slopes in the place of the first. */
FUNCTION(logistic_slopes) {
    TAKE("Di");
    if (!are_as_long(&a)) return refuse(&a);
    double *slopes = v[0].buf;
    const Py_ssize_t *targets = v[1].buf;
    for (Py_ssize_t i = 0; i < COUNT(v[0]); i++) slopes[i] = slopes[i] / 2 + (0.5 - targets[i]);
    return finish(&a, Py_NewRef(Py_True));
}

/* add_saturating(gradient, weights, factor) -> True */
FUNCTION(add_saturating) {
    TAKE("Ddn");
    if (!are_as_long(&a)) return refuse(&a);
    double *gradient = v[0].buf;
    const double *w = v[1].buf, factor = a.numbers[0];
    for (Py_ssize_t i = 0, n = COUNT(v[0]); i < n; i++)
        gradient[i] += factor * (2 * w[i] / ((1 + w[i] * w[i]) * (1 + w[i] * w[i])));
    return finish(&a, Py_NewRef(Py_True));
}

/* above(vector, threshold, found) -> how many magnitudes are larger, or NaN. */
FUNCTION(above) {
    TAKE("fnI");
    if (COUNT(v[1]) != COUNT(v[0])) return refuse(&a);
    size_t n = COUNT(v[0]), found;
    BESIDE_PYTHON(n, found = FOR_TYPE_OF(v[0], above, n, v[0].buf, a.numbers[0], v[1].buf));
    return finish(&a, PyLong_FromSize_t(found));
}

/* choose(vector, chosen[, scratch]) -> the least magnitude that is chosen. Fills `chosen` with the largest. */
FUNCTION(choose) {
    TAKE(count == 3 ? "fID" : "fI");
    Py_ssize_t n = COUNT(v[0]), k = COUNT(v[1]);
    if (k < 1 || k > n || (count == 3 && COUNT(v[2]) < n)) return refuse(&a);
    uint64_t *own = count == 3 ? NULL : PyMem_Calloc(n, sizeof *own);
    uint64_t *scratch = count == 3 ? v[2].buf : own;
    if (!scratch) return finish(&a, PyErr_NoMemory());
    double least;
    BESIDE_PYTHON(n, least = FOR_TYPE_OF(v[0], choose, n, v[0].buf, k, v[1].buf, scratch));
    PyMem_Free(own);
    return finish(&a, PyFloat_FromDouble(least));
}

/* add_at(target, indices, values, factor) -> True. With None for indices, it adds to every entry. */
FUNCTION(add_at) {
    if (count == 4 && given[1] == Py_None) {
        PyObject *dense[] = {given[0], given[2], given[3]};
        given = dense, count = 3;
        TAKE("Fdn");
        if (COUNT(v[0]) != COUNT(v[1])) return refuse(&a);
        FOR_TYPE_OF(v[0], add, COUNT(v[0]), v[0].buf, v[1].buf, a.numbers[0]);
        return finish(&a, Py_NewRef(Py_True));
    }
    TAKE("Fidn");
    Py_ssize_t n = COUNT(v[0]), k = COUNT(v[1]);
    if (COUNT(v[2]) != k || !FOR_TYPE_OF(v[0], add_at, n, v[0].buf, k, v[1].buf, v[2].buf, a.numbers[0]))
        return refuse(&a);
    return finish(&a, Py_NewRef(Py_True));
}

/* short_norm(vector) -> its length, for so few entries that a call into BLAS would cost more. */
FUNCTION(short_norm) {
    TAKE("f");
    if (COUNT(v[0]) > 1024) return decline(&a);
    return finish(&a, PyFloat_FromDouble(sqrt(FOR_TYPE_OF(v[0], squares, COUNT(v[0]), v[0].buf))));
}

static PyObject *zeroed_bytes(Py_ssize_t length, uint8_t **contents) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, length);
    if (bytes) memset(*contents = (uint8_t *)PyBytes_AsString(bytes), 0, length);
    return bytes;
}

/* write_halves(values) -> their scale, and each as fp16. */
FUNCTION(write_halves) {
    TAKE("f");
    uint8_t *data;
    PyObject *bytes = zeroed_bytes(2 + 2 * COUNT(v[0]), &data);
    if (!bytes || FOR_TYPE_OF(v[0], to_halves, COUNT(v[0]), v[0].buf, data)) return finish(&a, bytes);
    Py_DECREF(bytes);
    return decline(&a);
}

/* read_halves(data, values) -> True */
FUNCTION(read_halves) {
    TAKE("bD");
    if (v[0].len < 2 + 2 * COUNT(v[1]) || !from_halves(COUNT(v[1]), v[0].buf, v[1].buf)) return decline(&a);
    return finish(&a, Py_NewRef(Py_True));
}

/* The levels in a row of the table, or 0 if it is no such table. */
static size_t levels_in(const Py_buffer *table) {
    size_t levels = COUNT(*table) / RATIOS;
    return levels == 2 || levels == 8 || levels == 128 ? levels : 0;
}

/* write_levels(values, table) -> the header of each block, and each value in 2, 4 or 8 bits. */
FUNCTION(write_levels) {
    TAKE("fd");
    size_t n = COUNT(v[0]), levels = levels_in(&v[1]);
    if (!levels) return refuse(&a);
    uint8_t *data;
    PyObject *bytes = zeroed_bytes(level_bytes(n, levels), &data);
    int is_written = 0;
    if (bytes) BESIDE_PYTHON(n, is_written = FOR_TYPE_OF(v[0], to_levels, n, v[0].buf, v[1].buf, levels, data));
    if (!bytes || is_written) return finish(&a, bytes);
    Py_DECREF(bytes);
    return decline(&a);
}

/* read_levels(data, table, values) -> True */
FUNCTION(read_levels) {
    TAKE("bdD");
    size_t n = COUNT(v[2]), levels = levels_in(&v[1]);
    if (!levels || (size_t)v[0].len < level_bytes(n, levels)) return refuse(&a);
    if (!from_levels(n, v[0].buf, v[1].buf, levels, v[2].buf)) return decline(&a);
    return finish(&a, Py_NewRef(Py_True));
}

static int is_code(double width, double length, Py_ssize_t count) {
    return width >= 0 && width <= 32 && length < 0x1p40 && count * width <= 8 * floor(length);
}

/* write_indices(indices, low_bits, length, by_gaps) -> that many bytes. */
FUNCTION(write_indices) {
    TAKE("innn");
    if (!is_code(a.numbers[0], a.numbers[1], COUNT(v[0]))) return decline(&a);
    uint8_t *data;
    PyObject *bytes = zeroed_bytes(a.numbers[1], &data);
    if (!bytes || to_elias_fano(COUNT(v[0]), v[0].buf, a.numbers[0], a.numbers[2] != 0, data, a.numbers[1]))
        return finish(&a, bytes);
    Py_DECREF(bytes);
    return decline(&a);
}

/* read_indices(data, low_bits, indices, size, by_gaps) -> True, if `data` holds just that many, in
 * rising order and below `size`. */
FUNCTION(read_indices) {
    TAKE("bnInn");
    if (!is_code(a.numbers[0], v[0].len, COUNT(v[1]))) return decline(&a);
    size_t k = COUNT(v[1]), *indices = v[1].buf;
    if (!k || !from_elias_fano(k, v[0].buf, v[0].len, a.numbers[0], a.numbers[2] != 0, indices))
        return decline(&a);
    return indices[k - 1] >= a.numbers[1] ? decline(&a) : finish(&a, Py_NewRef(Py_True));
}

/* read_sparse(data, low_bits, indices, values, size, by_gaps) -> True: read_halves, and
 * read_indices on the bytes after them. */
FUNCTION(read_sparse) {
    TAKE("bnIDnn");
    size_t k = COUNT(v[1]), *indices = v[1].buf;
    Py_ssize_t start = 2 + 2 * k, length = v[0].len - start;
    if (!k || k != (size_t)COUNT(v[2]) || !is_code(a.numbers[0], length, k)) return decline(&a);
    const uint8_t *data = v[0].buf;
    if (!from_halves(k, data, v[2].buf) ||
        !from_elias_fano(k, data + start, length, a.numbers[0], a.numbers[2] != 0, indices))
        return decline(&a);
    return indices[k - 1] >= a.numbers[1] ? decline(&a) : finish(&a, Py_NewRef(Py_True));
}

/* write_message(round, payload) -> the frame's bytes. */
FUNCTION(write_message) {
    char *payload;
    Py_ssize_t length;
    if (count != 2) return PyErr_Format(PyExc_TypeError, "a round and a payload");
    uint64_t round = PyLong_AsUnsignedLongLong(given[0]);
    if (PyErr_Occurred() || PyBytes_AsStringAndSize(given[1], &payload, &length) < 0) return NULL;
    uint8_t envelope[LONGEST_ENVELOPE];
    size_t start = put_envelope(envelope, round, length);
    PyObject *frame = PyBytes_FromStringAndSize(NULL, start + length);
    if (frame) memcpy((char *)memcpy(PyBytes_AsString(frame), envelope, start) + start, payload, length);
    return frame;
}

/* read_message(data) -> its round and its payload. */
FUNCTION(read_message) {
    TAKE("b");
    uint64_t round;
    size_t start = take_envelope(v[0].buf, v[0].len, &round);
    if (!start) return decline(&a);
    const char *payload = (const char *)v[0].buf + start;
    return finish(&a, Py_BuildValue("Ky#", (unsigned long long)round, payload, v[0].len - (Py_ssize_t)start));
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}

static PyMethodDef functions[] = {
    ENTRY(propose),      ENTRY(above),       ENTRY(choose),        ENTRY(add_at),
    ENTRY(write_halves), ENTRY(read_halves), ENTRY(write_indices), ENTRY(read_indices),
    ENTRY(read_sparse),  ENTRY(short_norm),  ENTRY(write_message), ENTRY(read_message),
    ENTRY(write_levels), ENTRY(read_levels), ENTRY(local_step),    ENTRY(correct),
    ENTRY(propose_move), ENTRY(combine),     ENTRY(have_bits_of),  ENTRY(join_into),
    ENTRY(fill_from),    ENTRY(length_of),   ENTRY(correct_gradients),
    ENTRY(logistic_slopes), ENTRY(add_saturating),
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "loops", NULL, 0, functions};

PyMODINIT_FUNC PyInit_loops(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "VERSION", VERSION) < 0) Py_CLEAR(module);
    return module;
}
