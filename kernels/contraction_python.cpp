#include "python.hpp"

#include <memory>
#include <new>

#include "contraction.hpp"

namespace tnsp {
namespace {

constexpr const char* capsule_name = "tnsp_gpu.Contraction";

// Below this, handing over the interpreter costs more than it lets other threads gain.
constexpr Index multiplications_without_gil = 1 << 14;

// The first and last byte offsets at which items start.
struct Extent {
    Index low = 0, high = 0;
    void include(Index size, Index stride) { (stride < 0 ? low : high) += (size - 1) * stride; }
};

struct Plan {
    Contraction contraction;
    Extent left, right;
    Index item_bytes, result_size;
};

bool read_modes(PyObject* tuple, Modes& modes, Plan& plan) {
    for (Py_ssize_t i = PyTuple_Size(tuple) - 1; i >= 0; --i) {
        Mode mode;
        if (!PyArg_Parse(PyTuple_GetItem(tuple, i), "(nnn)", &mode.size, &mode.left_stride,
                         &mode.right_stride)) {
            return false;
        }
        if (mode.size < 1) {
            PyErr_SetString(PyExc_ValueError, "a mode must not be empty");
            return false;
        }
        plan.left.include(mode.size, mode.left_stride);
        plan.right.include(mode.size, mode.right_stride);
        Mode* last = modes.empty() ? nullptr : &modes.back();
        if (last && mode.left_stride == last->size * last->left_stride &&
            mode.right_stride == last->size * last->right_stride) {
            last->size *= mode.size;
        } else {
            modes.push_back(mode);
        }
    }
    return true;
}

bool has_whole_strides(const Buffer& buffer) {
    for (int i = 0; buffer->strides && i < buffer->ndim; ++i) {
        if (buffer->strides[i] & (buffer->itemsize - 1)) return false;
    }
    return true;
}

bool covers(const Buffer& buffer, Extent needed, Index item_bytes) {
    if (buffer->itemsize != item_bytes || buffer->len == 0) return false;
    Extent extent;
    if (buffer->strides) {
        for (int i = 0; i < buffer->ndim; ++i) extent.include(buffer->shape[i], buffer->strides[i]);
    } else {
        extent.high = buffer->len - item_bytes;
    }
    return extent.low <= needed.low && needed.high <= extent.high;
}

void delete_plan(PyObject* capsule) {
    delete static_cast<Plan*>(PyCapsule_GetPointer(capsule, capsule_name));
}

}  // namespace

PyObject* python_plan_contraction(PyObject*, PyObject* arguments) {
    PyObject *batch, *rows, *inner, *columns;
    int type;
    const char* name = nullptr;
    if (!PyArg_ParseTuple(arguments, "O!O!O!O!C|z:plan_contraction", &PyTuple_Type, &batch,
                          &PyTuple_Type, &rows, &PyTuple_Type, &inner, &PyTuple_Type, &columns,
                          &type, &name)) {
        return nullptr;
    }
    try {
        const InstructionSet* instructions = find_instruction_set(name);
        if (!instructions) return nullptr;
        const bool is_floating = type == 'f' || type == 'd' || type == 'F' || type == 'D';
        if (!is_floating || !can_contract(*instructions)) Py_RETURN_NONE;

        auto plan = std::make_unique<Plan>();
        Contraction& contraction = plan->contraction;
        if (!read_modes(batch, contraction.batch, *plan) ||
            !read_modes(rows, contraction.rows, *plan) ||
            !read_modes(inner, contraction.inner, *plan) ||
            !read_modes(columns, contraction.columns, *plan)) {
            return nullptr;
        }
        contraction.is_double = type == 'd' || type == 'D';
        contraction.is_complex = type == 'F' || type == 'D';
        contraction.vector_bytes = instructions->vector_bytes;
        plan->item_bytes = (contraction.is_double ? 8 : 4) * (contraction.is_complex ? 2 : 1);
        plan->result_size =
            volume(contraction.batch) * volume(contraction.rows) * volume(contraction.columns);
        PyObject* capsule = PyCapsule_New(plan.get(), capsule_name, delete_plan);
        if (capsule) plan.release();
        return capsule;
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
}

PyObject* python_contract(PyObject*, PyObject* arguments) {
    PyObject *capsule, *left_owner, *right_owner, *result_owner;
    int threads;
    if (!PyArg_ParseTuple(arguments, "OOOOi:contract", &capsule, &left_owner, &right_owner,
                          &result_owner, &threads)) {
        return nullptr;
    }
    const auto* plan = static_cast<const Plan*>(PyCapsule_GetPointer(capsule, capsule_name));
    Buffer left, right, result;
    if (!plan || !left.acquire(left_owner, PyBUF_STRIDES) ||
        !right.acquire(right_owner, PyBUF_STRIDES) ||
        !result.acquire(result_owner, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)) {
        return nullptr;
    }
    if (!has_whole_strides(left) || !has_whole_strides(right)) Py_RETURN_FALSE;
    if (threads < 1 || !covers(left, plan->left, plan->item_bytes) ||
        !covers(right, plan->right, plan->item_bytes) ||
        result->len != plan->result_size * plan->item_bytes) {
        PyErr_SetString(PyExc_ValueError, "expected arrays laid out as in the plan, and threads");
        return nullptr;
    }
    const Contraction& contraction = plan->contraction;
    const auto run = [&] {
        contract(contraction, left.data(), right.data(), result.data(), threads);
    };
    try {
        if (plan->result_size < multiplications_without_gil / volume(contraction.inner)) {
            run();
        } else {
            const WithoutGil released;
            run();
        }
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
    Py_RETURN_TRUE;
}

}  // namespace tnsp
