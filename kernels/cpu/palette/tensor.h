// How the palette's bindings take a tensor: as a DLPack capsule, or as torch's own object.
//
// A light network makes a thousand of them in a call, so unwrapping each in Python would show.
#pragma once

#include "shared/binding.h"

namespace boxconv::palette {

// A capsule keeps its strides. Anything else is made contiguous, so an output has to be so already.
struct Tensor : boxconv::Tensor {};

// torch's function of that name, which Python hands over, as the core does not link torch.
inline nb::handle to_dlpack;

}  // namespace boxconv::palette

template <>
struct nb::detail::type_caster<boxconv::palette::Tensor> {
  NB_TYPE_CASTER(boxconv::palette::Tensor, const_name("Tensor"))

  bool from_python(handle given, uint32_t, cleanup_list*) noexcept {
    using boxconv::palette::to_dlpack;
    auto take = [&](handle capsule) { return try_cast<boxconv::Tensor>(capsule, value, false); };
    if (PyCapsule_CheckExact(given.ptr())) return take(given);
    try {
      return take(to_dlpack(given)) &&
             (is_contiguous() || take(to_dlpack(given.attr("contiguous")())));
    } catch (const std::exception&) {  // nanobind then raises a TypeError
      return false;
    }
  }

  bool is_contiguous() const {
    int64_t size = 1;
    for (size_t d = value.ndim(); d--; size *= value.shape(d))
      if (value.shape(d) != 1 && value.stride(d) != size) return false;
    return true;
  }
};
