#include "python.hpp"

#include <algorithm>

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
    const auto work = [&](InstructionSet set) { householder_qr(stack, threads, set); };
    if (!run_without_gil(name, work)) return nullptr;
    Py_RETURN_NONE;
}

}  // namespace tnsp
