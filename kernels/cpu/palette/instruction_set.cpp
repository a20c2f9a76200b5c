// Compiled once for each instruction set; CMakeLists.txt defines its name and vector width.
#include "palette/blend.h"
#include "palette/by_tile.h"
#include "palette/combine.h"
#include "palette/expand.h"
#include "palette/fingerprint.h"
#include "palette/gradient.h"
#include "palette/memory/update.h"
#include "palette/multiply.h"
#include "palette/number.h"
#include "palette/pooled.h"
#include "palette/probe.h"
#include "palette/sum_windows.h"

namespace boxconv {

namespace BOXCONV_ISA {
template <class T>
constexpr palette::TableKernels<T> kTableKernels = {pack_weight<T>,
                                                    pack_weight_for_tiles<T>,
                                                    multiply<T>,
                                                    multiply_tiles<T>,
                                                    multiply_and_pool<T>,
                                                    multiply_gradient<T>,
                                                    sum_windows<T>,
                                                    max_windows<T>,
                                                    join<T>,
                                                    blend<T>,
                                                    collect<T>,
                                                    sum_positions<T>,
                                                    expand<T>,
                                                    sum_by_window<T>,
                                                    sum_by_id<T>};
template <class T>
constexpr palette::MemoryKernels<T> kMemoryKernels = {update<T>, measure<T>, refresh<T>};
}  // namespace BOXCONV_ISA

const palette::Kernels BOXCONV_PALETTE = {BOXCONV_ISA::fingerprint,
                                          BOXCONV_ISA::number,
                                          BOXCONV_ISA::probe,
                                          BOXCONV_ISA::list_windows,
                                          BOXCONV_ISA::kTableKernels<float>,
                                          BOXCONV_ISA::kTableKernels<double>};

const palette::Memory BOXCONV_MEMORY = {BOXCONV_ISA::kMemoryKernels<float>,
                                        BOXCONV_ISA::kMemoryKernels<double>};

}  // namespace boxconv
