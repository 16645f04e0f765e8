#include "python.hpp"

#include <algorithm>
#include <string_view>

#include "gram_schmidt.hpp"

namespace tnsp {

PyObject* python_orthonormalise(PyObject*, PyObject* arguments) {
    PyObject *from, *to;
    int threads;
    const char* name = nullptr;
    if (!PyArg_ParseTuple(arguments, "OOi|z:orthonormalise", &from, &to, &threads, &name)) {
        return nullptr;
    }
    Buffer source, target;
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT;
    if (!source.acquire(from, flags) || !target.acquire(to, flags | PyBUF_WRITABLE)) return nullptr;
    const std::string_view type = source->format;
    const bool is_floating = type == "f" || type == "d" || type == "Zf" || type == "Zd";
    if (!is_floating || type != target->format || source->ndim != 3 || !source->len || threads < 1 ||
        !std::equal(source->shape, source->shape + 3, target->shape, target->shape + target->ndim)) {
        PyErr_SetString(PyExc_ValueError, "expected two like stacks of matrices, and threads");
        return nullptr;
    }
    const ColumnStack stack{source.data(),    target.data(),      source->shape[0], source->shape[1],
                            source->shape[2], type.back() == 'd', type[0] == 'Z'};
    const auto work = [&](InstructionSet set) { orthonormalise(stack, threads, set); };
    if (!run_without_gil(name, work)) return nullptr;
    Py_RETURN_NONE;
}

}  // namespace tnsp
