"""CF's flags (its section 3.5): which variables have them, and which values they call bad."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from dalib.core.types import Mask
from dalib.formats.raw import RawFile, attr

_FAULT = (
    "bad|fail|suspect|doubt|erroneous|invalid|reject|missing|worst|unuse?able"
    "|no_?data|(low|poor)_quality|out_of_(range|bounds)|gross_error"
)
_NO = "(?<![a-z])(not?|non|never|without)_?"
_DENIED_FAULT = re.compile(f"{_NO}((qc|checks?|tests?|known|flagged)_)?({_FAULT})")
_DENIED_PRAISE = re.compile(f"{_NO}(good|valid|pass(ed)?|ok|use|use?able|acceptable)(?![a-z])")
_PASSED = re.compile("^pass(ed)?_|_(pass(ed)?|ok)$")
_OF_FLAGS = "qc|qa|quality|status|flags?|level|bits|tests?|checks?|l2p?"  # words in their names


def says_bad(meaning: str) -> bool:
    """Whether one of the flag_meanings condemns a value. `not_failed` and `bad_test_ok` do not."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", meaning).lower()
    if _DENIED_PRAISE.search(words):
        return True
    if _PASSED.search(words) and "fail" not in words:
        return False
    return bool(re.search(_FAULT, _DENIED_FAULT.sub("", words)))


def _numbers(variable: xr.Variable, key: str) -> list[float]:
    listed = variable.attrs.get(key, ())
    if isinstance(listed, str):
        return [int(number) for number in re.findall(r"-?\d+", listed)]
    return [n if isinstance(n, int) else float(n) for n in np.ravel(listed).tolist()]


def meanings_of(variable: xr.Variable) -> dict[float, str]:
    """The meaning of each of a variable's flag_values."""
    words = attr(variable, "flag_meanings").split()
    return dict(zip(_numbers(variable, "flag_values"), words, strict=False))


def flagged_bad(variable: xr.Variable) -> Mask:
    """Which of a variable's flags, flat, are bad by the words of its flag_meanings.

    With flag_values alone, a flag has one meaning. With flag_masks, it has each meaning of which
    a bit is set. With both, it has those whose bits hold the value beside their mask.
    """
    flags, bad = variable.values.reshape(-1), np.zeros(variable.size, np.bool_)
    if flags.dtype.kind not in "fiub":
        return bad
    masks, states = _numbers(variable, "flag_masks"), _numbers(variable, "flag_values")
    for position, meaning in enumerate(attr(variable, "flag_meanings").split()):
        # As one bit of many, "questionable" is a caution. As the whole flag, it is the verdict.
        if not (says_bad(meaning) or ("questionable" in meaning.lower() and not masks)):
            continue
        if position < len(masks):
            bits = np.nan_to_num(flags).astype(np.int64) & np.array(masks[position]).astype(int)
            is_set = bits == states[position] if position < len(states) else bits != 0
            # The fill value often has all bits set, but it is no verdict.
            bad |= is_set & ~np.isin(flags, _numbers(variable, "_FillValue"))
        elif position < len(states):
            bad |= flags == states[position]
    return bad


def flags_of(key: str, variables: Mapping[str, xr.Variable]) -> list[str]:
    """The flags that apply to a variable, though its ancillary_variables may not list them.

    They are named after it, or they are called no more than flags and no variable lists them.
    """
    listed = {name for v in variables.values() for name in attr(v, "ancillary_variables").split()}
    standard_name, found = attr(variables[key], "standard_name"), []
    for name, variable in variables.items():
        if "flag_meanings" not in variable.attrs:
            continue
        subject = re.sub(f"(?i)(^|_)({_OF_FLAGS})(?=_|$)", "", name).strip("_")
        described = attr(variable, "standard_name").rpartition(" ")[0]  # before its modifier
        if described:
            applies = described == standard_name
        else:
            applies = subject.lower() == key.lower() or not (subject or name in listed)
        if applies:
            found.append(name)
    return found


def with_flags(raw: RawFile, name: str, variable: xr.Variable, bad: xr.Variable) -> RawFile:
    """Add a variable, and CF flags that say which of its values are bad."""
    meanings = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    flags = xr.Variable(bad.dims, bad.values.astype(np.int8), meanings)
    variable = variable.copy(deep=False)
    variable.attrs["ancillary_variables"] = f"{name}_flag"
    return raw.with_variables({name: variable, f"{name}_flag": flags})
