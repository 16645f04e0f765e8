// The Python face of the CPU kernels. A new kernel needs a wrapper here, a row in `methods` and a
// line in _native.pyi; the build picks up every .cpp file in this folder.
#include "python.hpp"

#include <cstdint>
#include <new>

#include "strided_copy.hpp"

namespace tnsp {

PyObject* python_contract(PyObject*, PyObject*);
PyObject* python_plan_contraction(PyObject*, PyObject*);
PyObject* python_householder_qr(PyObject*, PyObject*);
PyObject* python_jacobi_svd(PyObject*, PyObject*);
PyObject* python_orthonormalise(PyObject*, PyObject*);

namespace {

const char* copy_refusal(const Buffer& source, const Buffer& target, int threads) {
    const Index item_bytes = source->itemsize;
    if (threads < 1) return "threads must be at least 1";
    if (item_bytes != target->itemsize) return "source and target differ in item size";
    if (item_bytes != 1 && item_bytes != 4 && item_bytes != 8 && item_bytes != 16) {
        return "the item size must be 1, 4, 8 or 16 bytes";
    }
    if (source->ndim > max_rank) return "the rank must be at most 64";
    if (source->ndim != target->ndim ||
        !std::equal(source->shape, source->shape + source->ndim, target->shape)) {
        return "source and target differ in shape";
    }
    return nullptr;
}

Axes copy_axes(const Buffer& source) {
    Axes axes;
    axes.reserve(source->ndim);
    Index target_stride = source->itemsize;
    for (int i = source->ndim - 1; i >= 0; --i) {
        // ctypes gives no strides for its contiguous arrays.
        const Index source_stride = source->strides ? source->strides[i] : target_stride;
        axes.push_back({source->shape[i], source_stride, target_stride});
        target_stride *= source->shape[i];
    }
    return axes;
}

bool may_overlap(const Buffer& source, const Axes& axes, const Buffer& target) {
    if (target->len == 0) return false;
    std::uintptr_t low = reinterpret_cast<std::uintptr_t>(source.data());
    std::uintptr_t high = low + source->itemsize;
    for (const Axis& axis : axes) {
        (axis.source_stride < 0 ? low : high) += (axis.size - 1) * axis.source_stride;
    }
    const std::uintptr_t start = reinterpret_cast<std::uintptr_t>(target.data());
    return low < start + target->len && start < high;
}

PyObject* copy(PyObject*, PyObject* arguments) {
    PyObject *source_owner, *target_owner;
    int threads;
    const char* name = nullptr;
    if (!PyArg_ParseTuple(arguments, "OOi|z:copy", &source_owner, &target_owner, &threads, &name)) {
        return nullptr;
    }
    Buffer source, target;
    if (!source.acquire(source_owner, PyBUF_STRIDES) ||
        !target.acquire(target_owner, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)) {
        return nullptr;
    }
    if (const char* refusal = copy_refusal(source, target, threads)) {
        PyErr_SetString(PyExc_ValueError, refusal);
        return nullptr;
    }
    try {
        const InstructionSet* instructions = find_instruction_set(name);
        if (!instructions) return nullptr;
        Axes axes = copy_axes(source);
        if (may_overlap(source, axes, target)) {
            PyErr_SetString(PyExc_BufferError, "source and target overlap");
            return nullptr;
        }
        const WithoutGil released;
        strided_copy(source.data(), target.data(), std::move(axes), source->itemsize, threads,
                     *instructions);
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
    Py_RETURN_NONE;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
    const std::vector<InstructionSet>& sets = supported_instruction_sets();
    PyObject* names = PyTuple_New(sets.size());
    for (std::size_t i = 0; names && i < sets.size(); ++i) {
        PyObject* name = PyUnicode_FromString(sets[i].name);
        if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
    }
    return names;
}

PyMethodDef methods[] = {
    {"copy", copy, METH_VARARGS,
     "copy(source, target, threads, instruction_set=None, /)\n--\n\n"
     "Copy the bytes of a strided buffer into a C-contiguous one of the same shape."},
    {"householder_qr", python_householder_qr, METH_VARARGS,
     "householder_qr(matrices, q, r, threads, instruction_set=None, /)\n--\n\n"
     "Fill in the thin QR decomposition of a stack of matrices."},
    {"jacobi_svd", python_jacobi_svd, METH_VARARGS,
     "jacobi_svd(matrices, u, s, vh, threads, instruction_set=None, /)\n--\n\n"
     "Fill in the thin SVD of a stack of tall matrices, and return whether it converged."},
    {"orthonormalise", python_orthonormalise, METH_VARARGS,
     "orthonormalise(source, target, threads, instruction_set=None, /)\n--\n\n"
     "Fill in orthonormal columns that span those of each matrix of a stack."},
    {"plan_contraction", python_plan_contraction, METH_VARARGS,
     "plan_contraction(batch, rows, inner, columns, type, instruction_set=None, /)\n--\n\n"
     "A plan from four tuples of (size, left stride, right stride), or None without a kernel."},
    {"contract", python_contract, METH_VARARGS,
     "contract(plan, left, right, result, threads, /)\n--\n\n"
     "Fill in result[batch, rows, columns]. False, and no work, if a stride is no whole item."},
    {"instruction_sets", instruction_sets, METH_NOARGS,
     "instruction_sets()\n--\n\nThe instruction sets this processor can run, best first."},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    "_native",
    "Compiled CPU kernels.",
    0,
    methods,
    nullptr,
    nullptr,
    nullptr,
    nullptr,
};

}  // namespace
}  // namespace tnsp

PyMODINIT_FUNC PyInit__native() { return PyModuleDef_Init(&tnsp::definition); }
