cmake_minimum_required(VERSION 3.18...3.31)
project(boxconv LANGUAGES CXX)

option(BOXCONV_SANITIZE "Build with ASan and UBSan" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "boxconv's core uses vector extensions, and needs GCC or Clang")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# Quantization must round alike on every backend, so multiply-adds are fused only by name.
set(flags -ffp-contract=off -fno-math-errno -Wall -Wno-psabi $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
if(BOXCONV_SANITIZE)
  list(APPEND flags -O1 -g1 -DBOXCONV_SANITIZE -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

include_directories(kernels/cpu)
nanobind_add_module(_core NOMINSIZE NB_DOMAIN boxconv
  kernels/cpu/boxlets/bindings.cpp kernels/cpu/palette/bindings.cpp
  kernels/cpu/palette/signature_bindings.cpp kernels/cpu/palette/workspace_bindings.cpp
  kernels/cpu/palette/memory/bindings.cpp)
target_compile_options(_core PRIVATE ${flags})

# Add these from the oldest set to the newest. Of an inline function that several of them emit, the
# linker keeps the first copy, which every processor that calls it can then run.
function(add_instruction_set name vector_bytes)
  add_library(${name} OBJECT
    kernels/cpu/boxlets/instruction_set.cpp kernels/cpu/palette/instruction_set.cpp)
  target_compile_definitions(${name} PRIVATE
    BOXCONV_ISA=${name} BOXCONV_KERNELS=${name}_kernels BOXCONV_PALETTE=${name}_palette
    BOXCONV_MEMORY=${name}_memory BOXCONV_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${name} PRIVATE ${flags} ${ARGN})
  target_link_libraries(_core PRIVATE ${name})
endfunction()

add_instruction_set(portable 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(_core PRIVATE BOXCONV_X86)
  set(avx2_flags -mavx2 -mfma -mpopcnt -mbmi -mbmi2)
  add_instruction_set(avx2 32 ${avx2_flags})
  add_instruction_set(avx512 64 ${avx2_flags} -mavx512f -mavx512dq -mavx512bw -mavx512vl)
endif()

install(TARGETS _core LIBRARY DESTINATION boxconv)
