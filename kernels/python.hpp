// What the Python wrappers of all kernels share.
#pragma once

#include <Python.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <new>

#include "instruction_set.hpp"

namespace tnsp {

class Buffer {
public:
    Buffer() = default;
    Buffer(const Buffer&) = delete;
    Buffer& operator=(const Buffer&) = delete;
    ~Buffer() {
        if (view_.obj) PyBuffer_Release(&view_);
    }

    bool acquire(PyObject* owner, int flags) {
        return PyObject_GetBuffer(owner, &view_, flags) == 0;
    }
    const Py_buffer* operator->() const { return &view_; }
    char* data() const { return static_cast<char*>(view_.buf); }
    double* doubles() const { return static_cast<double*>(view_.buf); }

    // Zeros unless it is a stack of matrices with elements.
    std::array<Py_ssize_t, 3> stack_shape() const {
        if (view_.ndim != 3 || !view_.len) return {};
        return {view_.shape[0], view_.shape[1], view_.shape[2]};
    }
    bool holds_doubles(std::initializer_list<Py_ssize_t> shape) const {
        return std::strcmp(view_.format, "d") == 0 &&
               std::equal(shape.begin(), shape.end(), view_.shape, view_.shape + view_.ndim);
    }

private:
    Py_buffer view_{};
};

class WithoutGil {
public:
    WithoutGil() : state_(PyEval_SaveThread()) {}
    ~WithoutGil() { PyEval_RestoreThread(state_); }

private:
    PyThreadState* state_;
};

// The best one for a null name. Sets an exception and returns null if there is none of that name.
inline const InstructionSet* find_instruction_set(const char* name) {
    for (const InstructionSet& set : supported_instruction_sets()) {
        if (!name || std::strcmp(name, set.name) == 0) return &set;
    }
    PyErr_Format(PyExc_ValueError, "this processor has no instruction set '%s'", name);
    return nullptr;
}

// Calls work(instructions) without the GIL. Sets an exception and returns false on failure.
template <class Work>
bool run_without_gil(const char* instruction_set, const Work& work) {
    try {
        const InstructionSet* instructions = find_instruction_set(instruction_set);
        if (!instructions) return false;
        const WithoutGil released;
        work(*instructions);
    } catch (const std::bad_alloc&) {
        PyErr_NoMemory();
        return false;
    }
    return true;
}

}  // namespace tnsp
