"""Nanoseconds per unit of work, on two threads. Only their ratios matter.

`work.py` counts vectors in the processor's own width, so the rates serve every instruction set.
`python -m benchmarks.fit_rates` measures them.
"""

RATES = {
    # Starting
    "core_call": 60000.0,  # the way down, planning, and waking the threads
    "onednn_call": 110000.0,  # finding its primitive, and waking the threads
    "torch_call": 11000.0,  # torch's own convolution, per group
    "tile": 320.0,
    "row": 8.3,  # a loop over one row, or one copied run
    "weight": 0.69,  # packed by torch; the core also measures it
    "table_weight": 2.2,  # or a zero beside it, written into the core's table
    # Memory
    "byte": 0.0056,  # of input or output, streamed once
    "reordered_byte": 0.074,  # copied into another layout
    "unfolded_byte": 0.11,  # copied into a matrix of windows, and read from it
    "fresh_byte": 0.69,  # its share of a page fault
    "window_element": 0.53,  # copied into a matrix of windows that stays in cache
    "moved_element": 0.6,  # gathered or scattered by itself
    # Vectors
    "multiply_add": 0.15,  # in a tuned product, from registers
    "depthwise_multiply_add": 0.21,  # which loads each operand
    "stored_vector": 2.3,  # of oneDNN's sums
    "direct_multiply_add": 0.15,  # in the core's plain sum of products
    "scattered_multiply_add": 0.19,  # of an impulse and taps, into registers
    "streamed_multiply_add": 0.77,  # of pixels and one impulse of the kernel
    "differenced_vector": 2.3,  # read, differentiated and searched for impulses
    "integrated_vector": 1.4,  # summed along both axes, and rounded
    # Scalars
    "impulse": 3.2,  # listed, or sorted twice
    "scalar_multiply_add": 0.79,  # of an impulse and one of the kernel's, into memory
}
