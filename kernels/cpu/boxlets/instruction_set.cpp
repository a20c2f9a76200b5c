// Compiled once for each instruction set; CMakeLists.txt defines its name and vector width.
#include "boxlets/differentiate/survey.h"
#include "boxlets/pooling/convolve.h"
#include "boxlets/pooling/gradients.h"
#include "boxlets/samples/convolve.h"
#include "boxlets/tiles/convolve.h"
#include "boxlets/tiles/weight_gradient.h"
#include "boxlets/windows/convolve.h"

namespace boxconv {

namespace BOXCONV_ISA {
template <class T>
constexpr Kernels<T> kKernels = {quantize<T>,          survey<T>,
                                 convolve<T>,          weight_gradient<T>,
                                 windows::convolve<T>, convolve_samples<T>,
                                 sample_gradients<T>,  pooling::convolve_and_pool<T>,
                                 pooling::pool<T>,     pooling::sparse_gradients<T>,
                                 pooling::unpool<T>};
}

const InstructionSet BOXCONV_KERNELS = {BOXCONV_VECTOR_BYTES, BOXCONV_ISA::kKernels<float>,
                                        BOXCONV_ISA::kKernels<double>};

}  // namespace boxconv
