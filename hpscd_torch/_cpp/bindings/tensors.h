// Turning torch's tensors into views, through their Python methods, so that no header of torch's
// is needed and one build serves every release.
#pragma once

#include <nanobind/nanobind.h>

#include <algorithm>
#include <array>
#include <exception>

#include "../api.h"

namespace hpscd {

namespace nb = nanobind;

// A tensor without plain host memory of a floating-point type. Plain torch takes the call.
struct Unreadable : std::exception {};

class Torch {
public:
    Torch()
        : torch_(nb::module_::import_("torch")),
          tensor_(torch_.attr("Tensor")),
          parameter_(torch_.attr("nn").attr("Parameter")),
          thread_count_(torch_.attr("get_num_threads")),
          int32_(torch_.attr("int32")),
          int64_(torch_.attr("int64")),
          types_{torch_.attr("float16"), torch_.attr("bfloat16"),  torch_.attr("float32"),
                 torch_.attr("float64"), torch_.attr("complex64"), torch_.attr("complex128")} {}

    int threads() const { return nb::cast<int>(thread_count_()); }

    // The tensor has a leading batch dimension if `count` is not negative, and then that length.
    // Missing trailing dimensions have the length 1. None gives a view without columns.
    Stack stack(nb::handle tensor, Index count) const {
        if (tensor.is_none()) return {};
        const Layout layout = layout_of(tensor);
        const nb::object dtype = tensor.attr(dtype_);
        std::size_t type = 0;
        while (type < types_.size() && !types_[type].is(dtype)) ++type;
        if (type == types_.size()) throw Unreadable();
        const std::size_t first = count < 0 ? 0 : 1;
        require(layout.dimensions <= first + 2 && (count < 0 || layout.sizes[0] == count));
        const Index size = size_of(static_cast<Type>(type));
        const View view{
            layout.data,
            static_cast<Type>(type),
            layout.sizes[first],
            layout.sizes[first + 1],
            size * layout.strides[first],
            size * layout.strides[first + 1],
            is_complex_type(static_cast<Type>(type)) && nb::cast<bool>(tensor.attr(is_conj_)())};
        return {view, count < 0 ? 0 : size * layout.strides[0]};
    }

    View view(nb::handle tensor) const { return stack(tensor, -1).first; }

    // Of a contiguous int64 tensor with so many elements; null for None.
    std::int64_t* integers(nb::handle tensor, Index count) const {
        return tensor.is_none() ? nullptr : vector<std::int64_t>(tensor, int64_, count);
    }

    // Of a tuple of int32 starts and columns, and float64 values, or of None. Each index is
    // checked.
    Csr csr(nb::handle parts, Index width) const {
        if (parts.is_none()) return {};
        const auto three = nb::cast<nb::tuple>(parts);
        require(three.size() == 3);
        const Index rows = layout_of(three[0]).sizes[0] - 1, count = layout_of(three[2]).sizes[0];
        const Csr A{rows, vector<std::int32_t>(three[0], int32_, rows + 1),
                    vector<std::int32_t>(three[1], int32_, count),
                    vector<double>(three[2], types_[static_cast<int>(Type::float64)], count)};
        require(rows > 0 && A.starts[0] >= 0 && A.starts[rows] <= count &&
                std::is_sorted(A.starts, A.starts + rows + 1));
        std::uint32_t last = 0;
        for (Index i = 0; i < count; ++i)
            last = std::max(last, static_cast<std::uint32_t>(A.columns[i]));
        require(last < width);
        return A;
    }

    // The kernels trust their operands' shapes, so every one is checked here.
    static void require(bool holds) {
        if (!holds) throw nb::value_error("The operands of a native kernel do not fit together.");
    }

private:
    struct Layout {
        char* data = nullptr;
        std::size_t dimensions = 0;
        std::array<Index, 3> sizes{1, 1, 1}, strides{1, 1, 1};
    };

    Layout layout_of(nb::handle tensor) const {
        const nb::handle type = tensor.type();
        if (!type.is(tensor_) && !type.is(parameter_)) throw Unreadable();
        Layout layout;
        nb::object shape, strides;
        try {
            if (!nb::cast<bool>(tensor.attr(is_cpu_)) || nb::cast<bool>(tensor.attr(is_neg_)()))
                throw Unreadable();
            layout.data =
                reinterpret_cast<char*>(nb::cast<std::uintptr_t>(tensor.attr(data_ptr_)()));
            shape = tensor.attr(shape_);
            strides = tensor.attr(stride_)();
        } catch (const nb::python_error& error) {
            // Sparse and nested tensors raise, and so do those that `torch.func` has wrapped.
            if (!error.matches(PyExc_RuntimeError)) throw;
            throw Unreadable();
        }
        const auto sizes = nb::borrow<nb::tuple>(shape), steps = nb::borrow<nb::tuple>(strides);
        layout.dimensions = sizes.size();
        require(layout.dimensions <= layout.sizes.size());
        bool is_empty = false;
        for (std::size_t d = 0; d < layout.dimensions; ++d) {
            layout.sizes[d] = nb::cast<Index>(sizes[d]);
            // The stride of a single element means nothing, and must not steer a kernel.
            layout.strides[d] = layout.sizes[d] > 1 ? nb::cast<Index>(steps[d]) : 1;
            is_empty = is_empty || layout.sizes[d] == 0;
        }
        if (!layout.data && !is_empty) throw Unreadable();
        return layout;
    }

    template <class T>
    T* vector(nb::handle tensor, nb::handle dtype, Index count) const {
        const Layout layout = layout_of(tensor);
        require(nb::object(tensor.attr(dtype_)).is(dtype) && layout.dimensions <= 1 &&
                layout.sizes[0] == count);
        require((count < 2 || layout.strides[0] == 1) &&
                reinterpret_cast<std::uintptr_t>(layout.data) % sizeof(T) == 0);
        return reinterpret_cast<T*>(layout.data);
    }

    static nb::object name(const char* text) { return nb::steal(PyUnicode_InternFromString(text)); }

    nb::object torch_, tensor_, parameter_, thread_count_, int32_, int64_;
    std::array<nb::object, 6> types_;  // in the order of `Type`
    nb::object dtype_ = name("dtype"), shape_ = name("shape"), stride_ = name("stride");
    nb::object data_ptr_ = name("data_ptr"), is_cpu_ = name("is_cpu"), is_neg_ = name("is_neg");
    nb::object is_conj_ = name("is_conj");
};

}  // namespace hpscd
