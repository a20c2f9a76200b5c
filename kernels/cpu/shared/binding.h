// What all of the Python module's functions need: checked views, threads and an instruction set.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <optional>
#include <string>

#include "shared/pages.h"
#include "shared/problem.h"

namespace nb = nanobind;

namespace boxconv {

// Untyped, so that nanobind never converts, and so never copies.
using Tensor = nb::ndarray<nb::device::cpu>;

constexpr Index kLongestSide = (Index(1) << 31) - 1;

inline Threads::ParallelFor parallel_for = nullptr;

inline Threads threads_of(Index count) { return {parallel_for, std::clamp<Index>(count, 1, 4096)}; }

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline const InstructionSet* find_instruction_set(const std::string& name) {
#ifdef BOXCONV_X86
  // Every feature that CMakeLists.txt compiles a set with: an emulator may lack any of them.
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") &&
                    __builtin_cpu_supports("popcnt");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512vl");
  if (name == "avx512" && avx512) return &avx512_kernels;
  if (name == "avx2" && avx2) return &avx2_kernels;
#endif
  return name == "portable" ? &portable_kernels : nullptr;
}

inline const InstructionSet& instruction_set(const std::string& name) {
  const InstructionSet* found = find_instruction_set(name);
  require(found, "this processor lacks that instruction set");
  return *found;
}

// Calls body(the set's kernels, a T) for the tensor's dtype T, without the GIL.
template <class Set, class Body>
auto dispatch(const Set& set, const Tensor& tensor, Body&& body) {
  const nb::gil_scoped_release release;
  return tensor.dtype() == nb::dtype<float>() ? body(set.float32, 0.f) : body(set.float64, 0.0);
}

// A vector is taken as (1, channels, 1, 1).
template <class T>
Array<T> view(const Tensor& tensor, size_t dims = 4) {
  require(tensor.dtype() == nb::dtype<std::remove_const_t<T>>(), "a tensor has the wrong dtype");
  require(tensor.ndim() == dims, "a tensor has the wrong number of dimensions");
  require(tensor.data() && reinterpret_cast<uintptr_t>(tensor.data()) % alignof(T) == 0,
          "a tensor has no data, or misaligned data");
  Array<T> array{static_cast<T*>(tensor.data()), {1, 1, 1, 1}, {}};
  for (size_t d = 0; d < dims; ++d) {
    require(tensor.shape(d) >= 1 && Index(tensor.shape(d)) <= kLongestSide,
            "a tensor's sides must be from 1 to 2^31 - 1");
    array.size[dims == 1 ? 1 : d] = tensor.shape(d);
    array.stride[dims == 1 ? 1 : d] = tensor.stride(d);
  }
  return array;
}

template <class T, class Given>
Array<T> view(const std::optional<Given>& tensor, size_t dims = 4) {
  return tensor ? view<T>(*tensor, dims) : Array<T>{};
}

template <class A, class B>
void require_same_shape(const Array<A>& a, const Array<B>& b) {
  require(std::equal(a.size, a.size + 4, b.size), "two tensors' shapes do not match");
}

template <class T>
void prefer_huge_pages(const Array<T>& output) {
  const T* const last =
      output.at(output.size[0] - 1, output.size[1] - 1, output.size[2] - 1, output.size[3] - 1);
  if (last > output.data) prefer_huge_pages(output.data, (last - output.data) * sizeof(T));
}

}  // namespace boxconv
