#include "python.hpp"

#include "jacobi_svd.hpp"

namespace tnsp {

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
    const auto [count, rows, columns] = matrices.stack_shape();
    if (!count || threads < 1 || rows < columns || !matrices.holds_doubles({count, rows, columns}) ||
        !u.holds_doubles({count, rows, columns}) || !s.holds_doubles({count, columns}) ||
        !vh.holds_doubles({count, columns, columns})) {
        PyErr_SetString(PyExc_ValueError,
                        "expected a float64 stack of tall matrices, its three factors, and threads");
        return nullptr;
    }
    const SvdStack stack{
        matrices.doubles(), u.doubles(), s.doubles(), vh.doubles(), count, rows, columns};
    bool converged = false;
    const auto work = [&](InstructionSet set) { converged = jacobi_svd(stack, threads, set); };
    if (!run_without_gil(name, work)) return nullptr;
    return PyBool_FromLong(converged);
}

}  // namespace tnsp
