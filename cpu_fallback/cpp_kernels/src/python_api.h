// The few parts of Python's stable ABI that the binding uses.
//
// library.py passes their addresses when it loads the library. So building needs neither Python's
// headers nor its import library, and one build serves every version of Python.

#pragma once

#include <cstddef>

struct PyObject;

// This is Py_buffer.
struct PyBuffer {
    static constexpr int WRITABLE = 0x01;                // PyBUF_WRITABLE
    static constexpr int CONTIGUOUS_WITH_FORMAT = 0x3C;  // PyBUF_C_CONTIGUOUS | PyBUF_FORMAT

    void* data;
    PyObject* owner;
    std::size_t bytes, item_bytes;
    int is_read_only, dimensions;
    const char* format;
    void *shape, *strides, *suboffsets, *internal;
};

// `_PYTHON_API` in library.py names these in the same order.
struct PythonApi {
    PyObject* tuple_type;
    int (*is_instance)(PyObject*, PyObject*);
    std::ptrdiff_t (*tuple_size)(PyObject*);
    PyObject* (*tuple_item)(PyObject*, std::ptrdiff_t);
    long long (*as_integer)(PyObject*);
    double (*as_double)(PyObject*);
    int (*get_buffer)(PyObject*, PyBuffer*, int);
    void (*release_buffer)(PyBuffer*);
    PyObject* (*error_occurred)();
    void (*clear_error)();
    void* (*release_gil)();
    void (*take_gil)(void*);
};

extern PythonApi python;
