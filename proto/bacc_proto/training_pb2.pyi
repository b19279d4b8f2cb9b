from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class Recipe(_message.Message):
    __slots__ = ("model", "layout", "loss", "batch_size", "seed", "typed_params", "class_numbers", "largest_integer")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    BATCH_SIZE_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    TYPED_PARAMS_FIELD_NUMBER: _ClassVar[int]
    CLASS_NUMBERS_FIELD_NUMBER: _ClassVar[int]
    LARGEST_INTEGER_FIELD_NUMBER: _ClassVar[int]
    model: str
    layout: str
    loss: str
    batch_size: int
    seed: int
    typed_params: bytes
    class_numbers: bool
    largest_integer: int
    def __init__(self, model: _Optional[str] = ..., layout: _Optional[str] = ..., loss: _Optional[str] = ..., batch_size: _Optional[int] = ..., seed: _Optional[int] = ..., typed_params: _Optional[bytes] = ..., class_numbers: bool = ..., largest_integer: _Optional[int] = ...) -> None: ...

class Step(_message.Message):
    __slots__ = ("number", "frozen", "evaluating", "settings", "trial", "pair_last")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    FROZEN_FIELD_NUMBER: _ClassVar[int]
    EVALUATING_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    TRIAL_FIELD_NUMBER: _ClassVar[int]
    PAIR_LAST_FIELD_NUMBER: _ClassVar[int]
    number: int
    frozen: _containers.RepeatedScalarFieldContainer[int]
    evaluating: _containers.RepeatedScalarFieldContainer[int]
    settings: bytes
    trial: bytes
    pair_last: bool
    def __init__(self, number: _Optional[int] = ..., frozen: _Optional[_Iterable[int]] = ..., evaluating: _Optional[_Iterable[int]] = ..., settings: _Optional[bytes] = ..., trial: _Optional[bytes] = ..., pair_last: bool = ...) -> None: ...
