"""An array that computes with NumPy, and refuses what CuPy's would refuse."""

import inspect
import operator
import re
import weakref
from functools import cache
from types import SimpleNamespace

import cupy
import numpy as np

_VIEWS = {"reshape", "ravel", "swapaxes", "transpose", "view", "squeeze", "ascontiguousarray"}
_PLAIN = {"shape", "dtype", "size", "ndim", "nbytes", "itemsize", "flags"}
# A model of the launches and the waits within CuPy's operations. A copy or a fill counts as a
# launch. Joining takes one for each part, and anything else one.
_COSTS = {
    **dict.fromkeys(["flatnonzero", "nonzero", "mask"], (6, 1)),
    **dict.fromkeys(["sum", "max", "min", "mean", "any", "all", "pad", "repeat"], (2, 0)),
    "sort": (8, 1),
    "empty": (0, 0),
    "empty_like": (0, 0),
}


def check_call(real, arguments, keywords):
    """Refuse arguments that the installed CuPy's function, method or class does not take."""
    if isinstance(real, cupy.ufunc):
        unknown = set(keywords) - {"out", "dtype", "casting"}
    elif inspect.isfunction(real):
        unknown = _signature(real).bind(*arguments, **keywords) and None
    else:  # compiled: its signature is in its documentation
        documented = real.__doc__ if inspect.isclass(real) else real.__doc__.partition("\n")[0]
        unknown = {key for key in keywords if not re.search(rf"\b{key}(=|,|\)| \()", documented)}
    if unknown:
        raise TypeError(f"CuPy's {real.__name__} does not take {unknown}")


_signature = cache(inspect.signature)


class Pointer:
    """As on a device, it does not keep its memory from being freed."""

    def __init__(self, array):
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        self.address, self._owner = array.ctypes.data if array.size else 0, weakref.ref(owner)
        self._interface, self._dtype, self._shape = (
            array.__array_interface__,
            array.dtype,
            array.shape,
        )

    def overlaps(self, array):
        return self._owner() is not None and np.may_share_memory(self.followed(), array)

    def followed(self):
        if not self.address:
            return np.empty(self._shape, self._dtype)
        if (owner := self._owner()) is None:
            raise RuntimeError("a kernel was given memory that has been freed since")
        return np.asarray(SimpleNamespace(__array_interface__=self._interface, owner=owner))


def unwrapped(value, gpu, seen):
    """NumPy's version of an argument. The device arrays in it are added to `seen`."""
    if isinstance(value, StrictArray):
        if value.device_id != gpu.current.device:
            raise ValueError(f"an array of GPU {value.device_id} is used on {gpu.current.device}")
        seen.append(value.memory)
        return value.memory
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array is mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(unwrapped(item, gpu, seen) for item in value)
    return value


def compute(gpu, name, function, arguments, keywords):
    """Do with NumPy what the device would do, and note its cost."""
    given = []
    plain = {key: unwrapped(value, gpu, given) for key, value in keywords.items()}
    result = function(*unwrapped(arguments, gpu, given), **plain)
    # CuPy's reductions give arrays of no dimensions, where NumPy's give numbers.
    results = result if isinstance(result, tuple) else () if result is None else (result,)
    results = [np.asarray(item) for item in results]
    made = [item for item in results if not any(np.may_share_memory(item, old) for old in given)]
    if name in _VIEWS and not any(item.size for item in made):
        return StrictArray(gpu, results[0])
    gpu.allocate(sum(item.nbytes for item in made))
    gpu.refuse_overtaking(given)
    if name in ("take", "pick"):  # these read only what they return
        given[0] = results[0]
    moved = sum(item.nbytes for item in (*given, *(made if "out" in keywords else results)))
    joins = name in ("concatenate", "stack")
    launches, waits = _COSTS.get(name, (len(arguments[0]) if joins else 1, 0))
    gpu.ledger.note(f"CuPy's {name}", launches, waits, moved if launches else 0)
    arrays = [StrictArray(gpu, item) for item in results]
    return tuple(arrays) if isinstance(result, tuple) else arrays[0] if arrays else None


class StrictArray:
    __array_ufunc__ = None  # NumPy's scalars defer to it, and NumPy's arrays cannot take it
    __hash__ = None

    def __init__(self, gpu, memory):
        self._gpu, self.memory, self.device_id = gpu, memory, gpu.current.device

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in _PLAIN:
            return getattr(self.memory, name)
        if name.startswith("_"):
            raise AttributeError(name)
        real = getattr(cupy.ndarray, name)

        def method(*arguments, **keywords):
            check_call(real, arguments, keywords)
            return compute(self._gpu, name, getattr(np.ndarray, name), (self, *arguments), keywords)

        return method

    @property
    def data(self):
        pointer = Pointer(unwrapped(self, self._gpu, []))
        self._gpu.current.addressed.append(pointer)
        return SimpleNamespace(ptr=pointer.address)

    def __len__(self):
        return len(self.memory)

    def __getitem__(self, index):
        return compute(self._gpu, _kind_of(index), _indexed, (self, index), {})

    def __setitem__(self, index, value):
        if _kind_of(index) == "view":
            target = self[index]
            same = isinstance(value, StrictArray) and (
                target.memory.__array_interface__ == value.memory.__array_interface__
            )
            if not same:  # as after `array[index] += value`
                compute(self._gpu, "copy", operator.setitem, (target, ..., value), {})
        else:
            compute(
                self._gpu, _kind_of(index) + " into", operator.setitem, (self, index, value), {}
            )

    def get(self, stream=None, order="C", out=None, blocking=True):
        assert (stream, order) == (None, "C")
        if out is not None and (out.shape, out.dtype) != (self.shape, self.dtype):
            raise TypeError("the host array differs in shape or type")
        self._gpu.refuse_capture("a copy")
        self._gpu.refuse_overtaking([self.memory])
        self._gpu.ledger.note("download", 1, blocking, self.nbytes)
        if not blocking:
            self._gpu.current.stream.copy_later(out, unwrapped(self, self._gpu, []).copy(), out)
            return out
        out = np.empty(self.shape, self.dtype) if out is None else out
        out[...] = unwrapped(self, self._gpu, [])
        return out

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("only a NumPy array of the same shape and type can be uploaded")
        if not self.flags.c_contiguous:
            raise RuntimeError("cannot set an array that is not contiguous")
        self._gpu.refuse_capture("a copy", stream)
        self._gpu.ledger.note("upload", 1, 0, self.nbytes)
        (stream or self._gpu.current.stream).copy_later(unwrapped(self, self._gpu, []), arr, arr)


def _indexed(array, index):
    parts = index if isinstance(index, tuple) else (index,)
    return array[parts if any(part is ... for part in parts) else (*parts, ...)]


def _kind_of(index):
    parts = index if isinstance(index, tuple) else (index,)
    kinds = [part.dtype.kind for part in parts if isinstance(part, StrictArray)]
    return "mask" if "b" in kinds else "pick" if kinds else "view"


def _operator(function, reflected=False):
    def method(self, *others):
        operands = (*others, self) if reflected else (self, *others)
        if any(isinstance(operand, list | tuple) for operand in operands):
            raise TypeError("a sequence is mixed with device arrays")
        return compute(self._gpu, function.__name__, function, operands, {})

    return method


def _conversion(kind):
    def method(self):
        return kind(self.get().item() if self.size == 1 else self.get())

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(StrictArray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(StrictArray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), True))
    setattr(StrictArray, f"__i{_name}__", _operator(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(StrictArray, f"__{_name}__", _operator(getattr(operator, _name)))
for _kind in (bool, int, float):
    setattr(StrictArray, f"__{_kind.__name__}__", _conversion(_kind))
