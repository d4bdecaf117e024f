/* The functions that go over a script's arrays: a list of (slice, array), as in methods/pieces.py. */

#pragma once
#include "arguments.h"
#include "steps.h"

/* Holds the array as the last of `a`. Returns where it starts in `flat`, or -1 if it does not fit. */
static Py_ssize_t take_piece(Arguments *a, PyObject *piece, const Py_buffer *flat, int is_written) {
    Py_buffer *array = &a->arrays[a->held];
    Py_ssize_t start, stop, step;
    if (!piece || !PyTuple_Check(piece) || PyTuple_Size(piece) != 2) return -1;
    PyObject *where = PyTuple_GetItem(piece, 0);
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (is_written ? PyBUF_WRITABLE : 0);
    if (!PySlice_Check(where) || PySlice_Unpack(where, &start, &stop, &step) ||
        PyObject_GetBuffer(PyTuple_GetItem(piece, 1), array, flags))
        return -1;
    a->held++;
    if (!has_type(array, 'f') || step != 1) return -1;
    if (!flat) return 0;
    Py_ssize_t length = PySlice_AdjustIndices(COUNT(*flat), &start, &stop, step);
    return array->itemsize == flat->itemsize && length == COUNT(*array) ? start : -1;
}

/* The list comes before the arguments that `kinds` describes. */
#define TAKE_AFTER_PIECES(kinds)                                                              \
    PyObject *pieces = count-- ? *given++ : Py_None;                                          \
    Arguments a;                                                                              \
    if (!take(&a, kinds, given, count) || !PyList_Check(pieces)) return refuse(&a);           \
    Py_buffer *v = a.arrays

/* `work` sees the `number`, the `piece`, its `n` entries, and the `start` of its place in `flat`. */
#define FOR_EACH_PIECE(flat, is_written, work)                                                \
    for (Py_ssize_t number = 0, total = PyList_Size(pieces); number < total; number++) {      \
        Py_buffer *piece = &v[a.held];                                                        \
        Py_ssize_t start = take_piece(&a, PyList_GetItem(pieces, number), flat, is_written);  \
        if (start < 0) return refuse(&a);                                                     \
        size_t n = COUNT(*piece);                                                             \
        BESIDE_PYTHON(n, work);                                                               \
        PyBuffer_Release(&v[--a.held]);                                                       \
    }

#define AT(array, start) ((void *)((char *)(array).buf + (start) * (array).itemsize))

/* have_bits_of(pieces, flat) -> whether they do. */
FUNCTION(have_bits_of) {
    TAKE_AFTER_PIECES("f");
    int is_same = 1;
    FOR_EACH_PIECE(v, 0, is_same = is_same && !memcmp(piece->buf, AT(v[0], start), piece->len));
    return finish(&a, PyBool_FromLong(is_same));
}

/* join_into(pieces, flat) -> True */
FUNCTION(join_into) {
    TAKE_AFTER_PIECES("F");
    FOR_EACH_PIECE(v, 0, memmove(AT(v[0], start), piece->buf, piece->len));
    return finish(&a, Py_NewRef(Py_True));
}

/* fill_from(pieces, flat) -> True */
FUNCTION(fill_from) {
    TAKE_AFTER_PIECES("f");
    FOR_EACH_PIECE(v, 1, memmove(piece->buf, AT(v[0], start), piece->len));
    return finish(&a, Py_NewRef(Py_True));
}

/* length_of(pieces) -> that of all their entries. */
FUNCTION(length_of) {
    TAKE_AFTER_PIECES("");
    double sum = 0;
    FOR_EACH_PIECE(NULL, 0, sum += FOR_TYPE_OF(*piece, squares, n, piece->buf));
    return finish(&a, PyFloat_FromDouble(sqrt(sum)));
}

/* correct_gradients(pieces, out, of_y, y, of_u, u) -> True, with two factors for each piece. */
FUNCTION(correct_gradients) {
    TAKE_AFTER_PIECES("Fdfdd");
    if (COUNT(v[2]) != COUNT(v[0]) || COUNT(v[4]) != COUNT(v[0]) || !FIT(v[0], v[2]) ||
        COUNT(v[1]) != PyList_Size(pieces) || COUNT(v[3]) != PyList_Size(pieces))
        return refuse(&a);
    const double *of_y = v[1].buf, *of_u = v[3].buf;
    FOR_EACH_PIECE(v, 0,
                   FOR_TYPES_OF(v[0], v[2], correct_gradient, n, AT(v[0], start), piece->buf,
                                (Correction){of_y[number], of_u[number], AT(v[2], start), AT(v[4], start)}));
    return finish(&a, Py_NewRef(Py_True));
}
