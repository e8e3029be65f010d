"""A second device for machines without a GPU.

Its tensors hold CPU data but report the device `meta`, and obey CUDA's rules: an operation that
mixes them with CPU tensors or a CPU generator raises, and so does `.numpy()`. Operations that make
the host wait for a GPU are counted. Random numbers come from the CPU's global generator.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("meta")

_CPU = torch.device("cpu")
_aten = torch.ops.aten
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}
# These return a Python value, have a shape that depends on the data, or read an error code.
_SYNCHRONISING = {
    *(_aten._local_scalar_dense, _aten.is_nonzero, _aten.equal, _aten.allclose),
    *(_aten.nonzero, _aten.masked_select, _aten.bincount, _aten.repeat_interleave),
    *(_aten._unique2, _aten.unique_dim, _aten.unique_consecutive),
    *(_aten._linalg_check_errors, _aten._linalg_eigh, _aten._linalg_svd),
}


class DeviceMismatch(RuntimeError):
    pass


class EmulatedTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {}, Counter())

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def __format__(self, specification):
        return format(self.cpu(), specification)

    def __repr__(self):
        return f"EmulatedTensor({self.held})"

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        return EmulatedTensor, (self.held,)


def _map_tensors(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(_map_tensors(function, item) for item in value)
    return value


def _run(operation, args, kwargs, synchronisations, operations=None):
    on_device, on_host = {}, []

    def unwrap(tensor):
        if isinstance(tensor, EmulatedTensor):
            on_device[id(tensor.held)] = tensor
            return tensor.held
        on_host.append(tensor)
        return tensor

    plain_args = _map_tensors(unwrap, args)
    plain_kwargs = {name: _map_tensors(unwrap, value) for name, value in kwargs.items()}
    target = kwargs.get("device")
    if not on_device and target != DEVICE:
        return operation(*args, **kwargs)

    if operations is not None:
        operations[operation] += 1
    if target is not None:
        plain_kwargs["device"] = _CPU
    _check_devices(operation, args, kwargs, on_host)
    if _synchronises(operation, args, target):
        synchronisations[str(operation)] += 1
    result = operation(*plain_args, **plain_kwargs)
    if target == _CPU or any(result is tensor for tensor in on_host):
        return result

    def wrap(held):  # an in-place operation returns its argument
        return on_device[id(held)] if id(held) in on_device else EmulatedTensor(held)

    result = _map_tensors(wrap, result)
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def _check_devices(operation, args, kwargs, on_host):
    kind = operation.overloadpacket
    if kwargs.get("generator") is not None:
        raise DeviceMismatch(f"{operation} got a CPU generator for a tensor on the device")
    if kind is _aten.copy_ or kwargs.get("device") is not None:
        return
    if kind in _INDEXING:  # the CPU may hold the indices of a device tensor, but not the reverse
        on_host = [tensor for tensor in on_host if all(tensor is not index for index in args[1])]
    writes_to_host = operation._schema.is_mutable and any(args[0] is t for t in on_host)
    # As on CUDA, a CPU scalar may join an elementwise operation, but not a list of tensors.
    joins = kind in (_aten.cat, _aten.stack)
    if writes_to_host or any(tensor.ndim > 0 or joins for tensor in on_host):
        raise DeviceMismatch(f"{operation} expected all tensors to be on the same device")


def _synchronises(operation, args, target):
    kind = operation.overloadpacket
    if kind in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    if kind is _aten.copy_:
        return not isinstance(args[0], EmulatedTensor)
    return kind in _SYNCHRONISING or target == _CPU


class _Operations(TorchDispatchMode):
    def __init__(self, operations):
        super().__init__()
        self.synchronisations, self.operations = Counter(), operations

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and skipping takes seconds to set up

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {}, self.synchronisations, self.operations)


class _PythonData(TorchFunctionMode):
    """torch drops Python data on its way to `meta`, so take it there through the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], EmulatedTensor):
            function, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": DEVICE, **kwargs},
            )
        if function in (torch.tensor, torch.as_tensor, torch.asarray):
            if torch.device(kwargs.get("device") or _CPU) == DEVICE:
                if isinstance(args[0], EmulatedTensor):
                    return args[0].to(kwargs.get("dtype"), copy=function is torch.tensor)
                return function(*args, **{**kwargs, "device": _CPU}).to(DEVICE)
        elif function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            args = (args[0], _lists_as_tensors(args[1]), *args[2:])
        return function(*args, **kwargs)


def _lists_as_tensors(index):
    if isinstance(index, tuple):
        return tuple(map(_lists_as_tensors, index))
    if isinstance(index, list | range):
        return torch.tensor(index) if index else torch.zeros(0, dtype=torch.int64)
    return (
        torch.from_numpy(index) if hasattr(index, "__array_interface__") and index.ndim else index
    )


@contextmanager
def emulation(operations=None):
    """Make `DEVICE` usable. Yields the count of host synchronisations, by operation.

    A `Counter` given as `operations` gets the count of every operation on the device.
    """
    with _PythonData(), _Operations(operations) as mode:
        yield mode.synchronisations
