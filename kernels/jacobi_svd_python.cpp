#include "python.hpp"

#include <algorithm>
#include <new>

#include "jacobi_svd.hpp"

namespace tnsp {
namespace {

bool holds_doubles(const Buffer& buffer, std::initializer_list<Py_ssize_t> shape) {
    return std::strcmp(buffer->format, "d") == 0 &&
           std::equal(shape.begin(), shape.end(), buffer->shape, buffer->shape + buffer->ndim);
}

}  // namespace

PyObject* python_jacobi_svd(PyObject*, PyObject* arguments) {
    PyObject* owners[4];
    int threads;
    const char* name = nullptr;
    if (!PyArg_ParseTuple(arguments, "OOOOi|z:jacobi_svd", &owners[0], &owners[1], &owners[2],
                          &owners[3], &threads, &name)) {
        return nullptr;
    }
    Buffer buffers[4];
    for (int i = 0; i < 4; ++i) {
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (i ? PyBUF_WRITABLE : 0);
        if (!buffers[i].acquire(owners[i], flags)) return nullptr;
    }
    const auto& [matrices, u, s, vh] = buffers;
    const bool is_stack = matrices->ndim == 3 && matrices->len > 0;
    const Py_ssize_t count = is_stack ? matrices->shape[0] : 0;
    const Py_ssize_t rows = is_stack ? matrices->shape[1] : 0;
    const Py_ssize_t columns = is_stack ? matrices->shape[2] : 0;
    if (!is_stack || threads < 1 || rows < columns ||
        !holds_doubles(matrices, {count, rows, columns}) ||
        !holds_doubles(u, {count, rows, columns}) || !holds_doubles(s, {count, columns}) ||
        !holds_doubles(vh, {count, columns, columns})) {
        PyErr_SetString(PyExc_ValueError,
                        "expected a float64 stack of tall matrices, its three factors, and threads");
        return nullptr;
    }
    const auto doubles = [](const Buffer& buffer) { return reinterpret_cast<double*>(buffer.data()); };
    const SvdStack stack{doubles(matrices), doubles(u), doubles(s), doubles(vh), count, rows, columns};
    bool converged;
    try {
        const InstructionSet* instructions = find_instruction_set(name);
        if (!instructions) return nullptr;
        const WithoutGil released;
        converged = jacobi_svd(stack, threads, *instructions);
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
    return PyBool_FromLong(converged);
}

}  // namespace tnsp
