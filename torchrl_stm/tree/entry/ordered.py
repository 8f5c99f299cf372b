"""Takes and adds rows so that sums, those of gradients included, round alike in every run.

On CUDA and ROCm, `index_add` and `scatter_add` add in any order, and so do the gradients of `index_select`
and `gather`. An `index_put` that accumulates sorts first, and it is the gradient of indexing. On a CPU it is
the other way round. Unlike `sum_rows`, these have second derivatives.
"""

from torch import Tensor


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, for `[N]` rows."""
    return table[rows] if table.is_cuda else table.index_select(0, rows)


def add_by_group(values: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """`[num_groups]`, the sums of `[N]` values."""
    sums = values.new_zeros(num_groups)
    if values.is_cuda:
        return sums.index_put((groups,), values, accumulate=True)
    return sums.scatter_add(0, groups, values)
