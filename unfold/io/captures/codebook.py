"""Codes files, and alphabets as users give them: real or complex, in any order and at any scale."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.io.arrays import Variable, shaped
from unfold.io.captures.shapes import as_array, conform_codes
from unfold.io.captures.variables import find, holdings, list_variables, notes_of, settings_of
from unfold.io.files import reading
from unfold.link.alphabet import Alphabet, stored_alphabet, unit_levels
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Detection


class Codebook(NamedTuple):
    codes: Tensor  # [U, Q, N, M]
    alphabet: Alphabet | None  # the file's own, as `Scenario` takes it; its order is the symbol index
    scenario: Scenario  # with the codes' sizes and that alphabet
    settings: dict[str, Any]  # all that the file and the user said of it: what `load_model` needs
    scrambler: Tensor | None = None  # [U, M], added to a payload's digits; None stands for zeros


def read_codes(
    path: Path, given: Mapping[str, Any] | None = None, otherwise: Mapping[str, Any] | None = None
) -> Codebook:
    """A .npz, .npy or .mat file with `codes`, such as any capture. Its settings rank between the other two."""
    variables, given = list_variables(path), dict(given or {})
    with reading(path, "a codes file"):
        found = find_codes(variables)
        book = _codebook(found.read(), {**(otherwise or {}), **link_of(path, variables, found.scope, given)}, given)
        if not (scrambler := find(variables, "scrambler", found.scope, least=2)):
            return book
        offsets = shaped("scrambler [U, M]", scrambler.read(), (len(book.codes), book.scenario.delay_bins))
        if scrambler.kind != "real" or (offsets % 1).any():
            raise InputError("scrambler: expected whole numbers, which are added to a payload's digits")
        return book._replace(scrambler=torch.from_numpy(offsets.astype(np.int64)))


def as_codebook(
    codes: str | Path | Tensor | np.ndarray, given: Mapping[str, Any], otherwise: Mapping[str, Any] | None = None
) -> Codebook:
    """`read_codes` for a file or an array, with an `alphabet` given in any form."""
    given = {key: as_alphabet(value) if key == "alphabet" else value for key, value in given.items()}
    if isinstance(codes, str | Path):
        return read_codes(Path(codes), given, otherwise)
    return _codebook(as_array(codes), dict(otherwise or {}), given)


def _codebook(array: np.ndarray, stored: dict[str, Any], given: dict[str, Any]) -> Codebook:
    codes = conform_codes(array, Scenario(**stored | given))
    settings = stored | given | code_sizes(codes, given)
    return Codebook(codes, stored.get("alphabet"), Scenario(**settings), settings)


def find_codes(variables: Sequence[Variable], scope: str = "", cure: str = "") -> Variable:
    if found := find(variables, "codes", scope, least=4):
        return found
    raise InputError(f"has no `codes`; {holdings(variables)}{cure}")


def code_sizes(codes: Tensor, given: Mapping[str, Any]) -> dict[str, Any]:
    sizes = {"devices": codes.shape[0], "frames": codes.shape[1]}
    for key, size in sizes.items():
        if given.get(key, size) != size:
            raise InputError(f"expected codes for {given[key]} {key} (--scenario.{key}), found {size}")
    return sizes


def link_of(path: Path, variables: Sequence[Variable], scope: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario keys that a file gives: those that it stores, and its `alphabet` unless one is `given`."""
    settings = settings_of(path, notes_of(variables, scope))
    if "alphabet" in settings:
        settings["alphabet"] = stored_alphabet(settings["alphabet"])
    names = [one for one in variables if (one.key, one.scope, one.kind) == ("alphabet", scope, "text")]
    if "alphabet" in given or not (found := find(variables, "alphabet", scope, least=2) or next(iter(names), None)):
        return settings
    try:
        return settings | {"alphabet": as_alphabet(found.read())}
    except InputError as error:
        raise InputError(f"{error}. If that variable is not the alphabet, give --scenario.alphabet") from error


def as_alphabet(levels: Any) -> Alphabet:
    """Levels as `Scenario` takes them, in their order. Amplitudes that are unsorted or signed become complex."""
    array = as_array(levels)
    if array.dtype.kind == "U" and array.size == 1:
        return stored_alphabet(array.item())
    if array.dtype.kind in "iuf" and array.ndim == 2 and array.shape[1] == 2 and len(array) > 1:
        array = array @ np.array([1, 1j])
    array = array.squeeze()
    if array.dtype.kind not in "iufc" or array.ndim != 1 or not 2 <= len(array) <= 64:
        raise InputError(f"alphabet: expected 2 to 64 levels, found {array.dtype} of shape {list(array.shape)}")
    array = array.astype(np.complex128)
    if not np.isfinite(array).all() or not array.all() or len(np.unique(array)) < len(array):
        raise InputError(f"alphabet: its levels must be finite, and differ from each other and from 0; found {levels}")
    return stored_alphabet(array / np.abs(array).max())


class Relabelling(NamedTuple):
    """A user's level i is a receiver's level `order[i]`, times `phase` and a scale."""

    order: Tensor
    phase: complex

    def of_labels(self, symbols: Tensor) -> Tensor:
        """From the user's indices to the receiver's."""
        return torch.where(symbols < 0, symbols, self.order[symbols])

    def of_result(self, detection: Detection) -> Detection:
        """From the receiver's indices and gains to the user's."""
        if abs(self.phase - 1) < 1e-6 and self.order.equal(torch.arange(len(self.order))):
            return detection
        tensors, symbols = detection.tensors(), detection.symbols
        turned = {key: tensors[key] / self.phase for key in ("channel", "path_gains") if key in tensors}
        symbols = torch.where(symbols < 0, symbols, self.order.argsort()[symbols])
        probabilities = detection.probabilities[..., self.order]
        return Detection.from_tensors(tensors | turned | {"symbols": symbols, "probabilities": probabilities})


def relabelling(users: Any, receivers: Any) -> Relabelling | None:
    """How two stored alphabets correspond, if they are the same but for order, scale and phase."""
    theirs, ours = (np.array(unit_levels(alphabet), complex) for alphabet in (users, receivers))
    if len(theirs) != len(ours):
        return None
    for phase in (1, *np.exp(1j * np.angle(theirs[np.abs(theirs).argmax()] / ours))):
        distance = np.abs(theirs[:, None] - phase * ours)
        index = distance.argmin(1)
        if distance.min(1).max() < 1e-4 and len(set(index)) == len(index):
            return Relabelling(torch.from_numpy(index), complex(phase))
    return None


def simplest(alphabet: Any, pilots: int = 0) -> Alphabet:
    """Increasing amplitudes, which every receiver takes, if the levels are those but for order and phase.

    Pilots are the first level, which must then stay the first.
    """
    amplitudes = tuple(sorted({abs(level) for level in unit_levels(alphabet)}))
    same = relabelling(alphabet, amplitudes) if isinstance(alphabet[0], tuple) else None
    return amplitudes if same and not (pilots and same.order[0]) else alphabet
