"""Nanoseconds per unit of work, on two threads. Only their ratios matter.

`work.py` counts vectors in the processor's own width, so the rates serve every instruction set.
`python -m benchmarks.fit_rates` measures them.
"""

from collections import ChainMap

RATES = {
    # Starting
    "core_call": 55000.0,  # the way down, planning, and waking the threads
    "onednn_call": 130000.0,  # finding its primitive, and waking the threads
    "torch_call": 15000.0,  # torch's own convolution, per group
    "tile": 440.0,
    "row": 6.8,  # a loop over one row, or one copied run
    "weight": 1.1,  # packed by torch; the core also measures it
    "table_weight": 2.4,  # or a zero beside it, written into the core's table
    # Memory
    "byte": 0.016,  # of input or output, streamed once
    "reordered_byte": 0.087,  # copied into another layout
    "unfolded_byte": 0.12,  # copied into a matrix of windows, and read from it
    "fresh_byte": 0.49,  # its share of a page fault
    "window_element": 0.69,  # copied into a matrix of windows that stays in cache
    "moved_element": 0.68,  # gathered or scattered by itself
    # Vectors
    "multiply_add": 0.18,  # in a tuned product, from registers
    "depthwise_multiply_add": 0.26,  # which loads each operand
    "stored_vector": 2.1,  # of oneDNN's sums
    "direct_multiply_add": 0.17,  # in the core's plain sum of products
    "sample_multiply_add": 0.16,  # in its plain sum over samples
    "transposed_vector": 2.0,  # of samples, on the way in or out
    "scattered_multiply_add": 0.24,  # of an impulse and taps, into registers
    "streamed_multiply_add": 0.72,  # of pixels and one impulse of the kernel
    "window_multiply_add": 0.19,  # of an impulse and taps that are loaded for it alone
    "listed_vector": 2.6,  # of channels: differentiated, and its impulses listed
    "differenced_vector": 1.4,  # read, differentiated and searched for impulses
    "integrated_vector": 1.6,  # summed along both axes, and rounded
    # Scalars
    "window_run": 3.0,  # a loop over the impulses on one line of a window
    "impulse": 3.2,  # listed, or sorted twice
    "scalar_multiply_add": 1.0,  # of an impulse and one of the kernel's, into memory
}
# For `pooled.py`. The fit times convolutions alone, so these were measured against its rates.
POOLING_RATES = {
    "pooled_vector": 1.1,  # compared with a maximum, or added to an average
    "exponential_vector": 3.7,  # through tanh or a sigmoid
    "winner_multiply_add": 0.33,  # of a maximum's gradient, and its patch or the weights
    "torch_pooled_element": 5.0,  # or a vector of channels, by torch
}
_RATES = ChainMap(RATES, POOLING_RATES)


def price(counts: dict[str, float]) -> float:
    return sum(_RATES[name] * count for name, count in counts.items())
