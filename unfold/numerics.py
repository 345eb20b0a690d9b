"""Small tensor helpers that the link and every receiver share."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def phasor(cycles: Tensor) -> Tensor:
    """exp(j 2 pi cycles)."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def ramp(frequency: Tensor, count: int, step: int = 64) -> Tensor:
    """The `phasor` of frequency [...] times 0 .. count-1, as an outer product: sines cost more than products do."""
    fine = torch.arange(step, device=frequency.device)
    coarse = torch.arange(0, count, step, device=frequency.device)
    turns = phasor(frequency[..., None] * coarse)[..., None] * phasor(frequency[..., None] * fine)[..., None, :]
    return turns.flatten(-2)[..., :count]


def dft_matrix(size: int, like: Tensor) -> Tensor:
    """exp(-j 2 pi n k / size), with the precision and device of the real tensor `like`."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    return phasor(-(torch.outer(index, index) % size) / size)


def power(z: Tensor) -> Tensor:
    """Return the squared magnitude of each entry of the complex tensor `z`. The gradient is finite at zero."""
    return (z * z.conj()).real


def unit(z: Tensor) -> Tensor:
    """Each vector along the last axis at unit norm. Zero stays zero."""
    return z * (power(z).sum(-1, keepdim=True) + 1e-12).rsqrt()


def planes(z: Tensor) -> list[Tensor]:
    """The real and the imaginary part, each contiguous."""
    return list(torch.view_as_real(z).movedim(-1, 0).contiguous().unbind())


def centred(count: int, like: Tensor) -> Tensor:
    """0 .. count-1, less their mean, with the type and device of the real tensor `like`."""
    return torch.arange((1 - count) / 2, count / 2, dtype=like.dtype, device=like.device)


def power_of_two(least: int) -> int:
    """The smallest that is at least this. Such FFTs are the fastest."""
    value = 1
    while value < least:
        value *= 2
    return value


def damp(old: Tensor, new: Tensor, weight: Tensor) -> Tensor:
    """Move from `old` to `new`; a weight of 1 is no damping."""
    if old.is_complex():
        return torch.view_as_complex(torch.lerp(torch.view_as_real(old), torch.view_as_real(new), weight))
    return torch.lerp(old, new, weight)


def stored(x: Tensor) -> Tensor:
    """x itself. Inductor then computes it once, in its own layout, and not again inside every loop that reads it."""
    return x.as_strided(x.shape, x.stride())


def padded(x: Tensor, slots: int, value: int) -> Tensor:
    """Fill axis 1 up to a fixed number of slots."""
    return pad(x, [0, 0] * (x.dim() - 2) + [0, slots - x.shape[1]], value=float(value))


def vertex(three: Tensor) -> Tensor:
    """Where a peak lies, in bins from the middle of three powers [..., 3]: a parabola through their roots."""
    left, middle, right = three.clamp(min=1e-37).sqrt().unbind(-1)  # the gradient stays finite
    return 0.5 * (right - left) / (2 * middle - left - right).clamp(min=1e-20)


def take(x: Tensor, index: Tensor) -> Tensor:
    """The entries `index` [B, I] of axis 1 of x [B, any, ...], as [B, I, ...]."""
    return x[torch.arange(x.shape[0], device=x.device)[:, None], index]


def rows_of(table: Tensor, index: Tensor) -> Tensor:
    """table[index], for indices that are not negative. It copies whole rows, which indexing does not."""
    return table.index_select(0, index.flatten()).view(list(index.shape) + list(table.shape[1:]))


def in_unit_disc(cosines: Tensor) -> Tensor:
    """The nearest real direction to two estimated cosines [..., 2], which noise can carry past the array's plane."""
    rim = 1 - 1e-6  # so that rounding stays inside too
    return cosines * (rim**2 / cosines.square().sum(-1, keepdim=True).clamp(min=rim**2)).sqrt()


def along_doppler(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply an N x N matrix to axis 1, which is Doppler in the layout of W."""
    return torch.bmm(matrix.expand(x.shape[0], -1, -1), x.flatten(2)).view(x.shape)
