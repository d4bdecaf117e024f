/* How a function of the module takes its arguments, and gives them back. */

#pragma once
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#define COUNT(array) ((array).len / (array).itemsize)
#define FOR_TYPE_OF(array, loop, ...) \
    ((array).itemsize == 8 ? loop##_double(__VA_ARGS__) : loop##_float(__VA_ARGS__))

typedef struct {
    Py_buffer arrays[8];
    double numbers[8];
    int held;
} Arguments;

static PyObject *finish(Arguments *a, PyObject *result) {
    while (a->held) PyBuffer_Release(&a->arrays[--a->held]);
    return result;
}

static PyObject *decline(Arguments *a) { return finish(a, Py_NewRef(Py_None)); }

static PyObject *refuse(Arguments *a) {
    return finish(a, PyErr_Format(PyExc_ValueError, "the arrays do not fit together"));
}

static int has_type(const Py_buffer *array, char kind) {
    const char *format = array->format;
    /* An array that stems from a message names its byte order, even if that is the machine's. */
    format += *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>');
    char type = format[0] && !format[1] ? format[0] : '?';
    if (kind == 'i') return strchr("ilqn", type) && array->itemsize == sizeof(size_t);
    return kind == 'b' ? type == 'B' : type == 'd' || (kind == 'f' && type == 'f');
}

/* A letter for each argument: n a number, b bytes, i indices, d float64, f that or float32.
 * A capital asks for an array to write to. */
static int take(Arguments *a, const char *kinds, PyObject *const *given, Py_ssize_t count) {
    int numbers = 0, taken = count == (Py_ssize_t)strlen(kinds);
    for (a->held = 0; taken && *kinds; kinds++, given++) {
        Py_buffer *array = &a->arrays[a->held];
        int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (*kinds < 'a' ? PyBUF_WRITABLE : 0);
        if (*kinds == 'n')
            taken = (a->numbers[numbers++] = PyFloat_AsDouble(*given)) != -1 || !PyErr_Occurred();
        else if ((taken = !PyObject_GetBuffer(*given, array, flags))) {
            a->held++;
            taken = array->ndim == 1 && has_type(array, *kinds | ('a' - 'A')) &&
                    (uintptr_t)array->buf % array->itemsize == 0;
        }
    }
    if (!taken) PyErr_Clear();
    return taken;
}

#define FUNCTION(name) static PyObject *name(PyObject *module, PyObject *const *given, Py_ssize_t count)
#define TAKE(kinds)                                         \
    Arguments a;                                            \
    if (!take(&a, kinds, given, count)) return decline(&a); \
    Py_buffer *v = a.arrays

/* Handing the GIL over costs more than a short loop does. */
#define LONG_LOOP 65536

/* A user's thread may compute its next gradient meanwhile. */
#define BESIDE_PYTHON(n, work)                                                   \
    do {                                                                         \
        PyThreadState *released = (n) >= LONG_LOOP ? PyEval_SaveThread() : NULL; \
        work;                                                                    \
        if (released) PyEval_RestoreThread(released);                            \
    } while (0)

/* Whether all the arrays have as many entries as the first. */
static int are_as_long(const Arguments *a) {
    for (int i = 1; i < a->held; i++)
        if (COUNT(a->arrays[i]) != COUNT(a->arrays[0])) return 0;
    return 1;
}
