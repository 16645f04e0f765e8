#include "python.hpp"

#include <algorithm>
#include <new>

#include "householder.hpp"

namespace tnsp {

PyObject* python_householder_qr(PyObject*, PyObject* arguments) {
    PyObject *from, *to_q, *to_r;
    int threads;
    const char* name = nullptr;
    if (!PyArg_ParseTuple(arguments, "OOOi|z:householder_qr", &from, &to_q, &to_r, &threads,
                          &name)) {
        return nullptr;
    }
    Buffer matrices, q, r;
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT, writable = flags | PyBUF_WRITABLE;
    if (!matrices.acquire(from, flags) || !q.acquire(to_q, writable) || !r.acquire(to_r, writable)) {
        return nullptr;
    }
    const auto [count, rows, columns] = matrices.stack_shape();
    const Py_ssize_t rank = std::min(rows, columns);
    if (!rank || threads < 1 || !matrices.holds_doubles({count, rows, columns}) ||
        !q.holds_doubles({count, rows, rank}) || !r.holds_doubles({count, rank, columns})) {
        PyErr_SetString(PyExc_ValueError,
                        "expected a float64 stack of matrices, its two factors, and threads");
        return nullptr;
    }
    const QrStack stack{matrices.doubles(), q.doubles(), r.doubles(), count, rows, columns};
    try {
        const InstructionSet* instructions = find_instruction_set(name);
        if (!instructions) return nullptr;
        const WithoutGil released;
        householder_qr(stack, threads, *instructions);
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
    Py_RETURN_NONE;
}

}  // namespace tnsp
