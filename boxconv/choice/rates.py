"""Nanoseconds per unit of work, on two threads. Only their ratios matter.

`work.py` counts vectors in the processor's own width, so the rates serve every instruction set.
`python -m benchmarks.fit_rates` measures them.
"""

RATES = {
    # Starting
    "core_call": 130000.0,  # planning, and waking the threads
    "onednn_call": 250000.0,  # finding its primitive, and waking the threads
    "torch_call": 22000.0,  # torch's own convolution, per group
    "tile": 700.0,
    "row": 15.0,  # a loop over one row, or one copied run
    "weight": 1.5,  # packed by torch
    "table_weight": 5.0,  # measured by the core, and copied into its table
    # Memory
    "byte": 0.04,  # of input or output, streamed once
    "reordered_byte": 0.17,  # copied into another layout
    "unfolded_byte": 0.14,  # copied into a matrix of windows, and read from it
    "fresh_byte": 0.8,  # its share of a page fault
    "window_element": 0.3,  # copied into a matrix of windows that stays in cache
    "moved_element": 1.8,  # gathered or scattered by itself
    # Vectors
    "multiply_add": 0.28,  # in a tuned product, from registers
    "depthwise_multiply_add": 0.55,  # which loads each operand
    "stored_vector": 3.0,  # of oneDNN's sums
    "direct_multiply_add": 0.33,  # in the core's plain sum of products
    "scattered_multiply_add": 0.3,  # of an impulse and taps, into registers
    "streamed_multiply_add": 1.2,  # into memory, for kernels with structure
    "differenced_vector": 8.0,  # read, differentiated and searched for impulses
    "integrated_vector": 2.0,  # summed along both axes, and rounded
    # Scalars
    "impulse": 2.0,  # listed, or sorted twice
    "scalar_multiply_add": 3.0,  # of an impulse and one of the kernel's, into memory
    "thin_product": 0.5,  # in a matrix product with too few rows to fill the registers
}
