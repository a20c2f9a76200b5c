// The inner loop of recording: spells out a call's arguments, as the key to its cached op.
#include "palette/tensor.h"

namespace boxconv::palette {
namespace {

class Signature {
 public:
  // `kinds` are torch's Tensor and Parameter.
  explicit Signature(const nb::tuple& kinds) : tensor_(kinds[0]), parameter_(kinds[1]) {}

  std::string text;
  nb::list tensors, others;

  void add(nb::handle value, int depth = 0) {
    PyObject* const object = value.ptr();
    const nb::handle kind = value.type();
    int overflows = 0;
    append(kind.ptr());
    if (value.is_none() || PyBool_Check(object)) return append(object);
    if (PyFloat_CheckExact(object)) return append(PyFloat_AS_DOUBLE(object));
    if (PyLong_CheckExact(object)) {
      append(PyLong_AsLongLongAndOverflow(object, &overflows));
      append(overflows);
      if (!overflows) return;
    } else if ((PyTuple_Check(object) || PyList_Check(object)) && depth < kDeepest) {
      append(PySequence_Fast_GET_SIZE(object));
      for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(object); ++i)
        add(nb::borrow(PySequence_Fast_GET_ITEM(object, i)), depth + 1);
      return;
    } else if (PyType_IsSubtype(Py_TYPE(object), reinterpret_cast<PyTypeObject*>(tensor_.ptr()))) {
      tensors.append(value);
      if (kind.is(tensor_) || kind.is(parameter_)) return add_layout(value);
    }
    others.append(value);
  }

 private:
  static constexpr int kDeepest = 8;  // a list may hold itself

  template <class T>
  void append(const T& value) {
    text.append(reinterpret_cast<const char*>(&value), sizeof value);
  }

  void add_layout(nb::handle tensor) {
    static PyObject* const is_neg = PyUnicode_InternFromString("is_neg");
    const nb::object capsule = to_dlpack(tensor);
    const auto& found = *static_cast<const nb::dlpack::dltensor*>(
        nb::borrow<nb::capsule>(capsule).data("dltensor"));
    append(found.device.device_type), append(found.dtype), append(found.ndim);
    for (int d = 0; d < found.ndim; ++d) append(found.shape[d]), append(found.strides[d]);
    append(tensor.attr(is_neg)().is(nb::handle(Py_True)));
  }

  const nb::handle tensor_, parameter_;
};

// Gives bytes that tell numbers, sequences and the layouts of plain tensors apart, then all
// tensors, and then whatever the bytes only hold a place for. It raises for a tensor that DLPack
// does not take, such as a sparse one.
nb::tuple describe(const nb::tuple& kinds, nb::handle args, const nb::dict& kwargs) {
  Signature signature(kinds);
  signature.text.reserve(512);
  signature.add(args);
  for (const auto [name, value] : kwargs) signature.add(value);
  return nb::make_tuple(nb::bytes(signature.text.data(), signature.text.size()), signature.tensors,
                        signature.others);
}

}  // namespace

void bind_signature(nb::module_ m) {
  m.def("use_to_dlpack", [](nb::object function) { to_dlpack = function.release(); });
  m.def("describe", &describe);
}

}  // namespace boxconv::palette
