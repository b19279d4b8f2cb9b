from bacc_proto import tensor_pb2 as _tensor_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Value(_message.Message):
    __slots__ = ("none", "truth", "integer", "long_integer", "real", "complex_number", "text", "data", "list_of", "tuple_of", "mapping", "range_of", "array", "array_scalar", "torch_tensor", "masked_array", "other_array", "plain", "text_with_surrogates", "date", "decimal", "date_and_time", "time", "duration")
    NONE_FIELD_NUMBER: _ClassVar[int]
    TRUTH_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    LONG_INTEGER_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    COMPLEX_NUMBER_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    LIST_OF_FIELD_NUMBER: _ClassVar[int]
    TUPLE_OF_FIELD_NUMBER: _ClassVar[int]
    MAPPING_FIELD_NUMBER: _ClassVar[int]
    RANGE_OF_FIELD_NUMBER: _ClassVar[int]
    ARRAY_FIELD_NUMBER: _ClassVar[int]
    ARRAY_SCALAR_FIELD_NUMBER: _ClassVar[int]
    TORCH_TENSOR_FIELD_NUMBER: _ClassVar[int]
    MASKED_ARRAY_FIELD_NUMBER: _ClassVar[int]
    OTHER_ARRAY_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    TEXT_WITH_SURROGATES_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    DECIMAL_FIELD_NUMBER: _ClassVar[int]
    DATE_AND_TIME_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    none: bool
    truth: bool
    integer: int
    long_integer: str
    real: float
    complex_number: Values
    text: str
    data: bytes
    list_of: Values
    tuple_of: Values
    mapping: Values
    range_of: Values
    array: _tensor_pb2.Tensor
    array_scalar: _tensor_pb2.Tensor
    torch_tensor: _tensor_pb2.Tensor
    masked_array: Values
    other_array: Values
    plain: _tensor_pb2.Tensor
    text_with_surrogates: bytes
    date: str
    decimal: str
    date_and_time: Values
    time: str
    duration: Values
    def __init__(self, none: bool = ..., truth: bool = ..., integer: _Optional[int] = ..., long_integer: _Optional[str] = ..., real: _Optional[float] = ..., complex_number: _Optional[_Union[Values, _Mapping]] = ..., text: _Optional[str] = ..., data: _Optional[bytes] = ..., list_of: _Optional[_Union[Values, _Mapping]] = ..., tuple_of: _Optional[_Union[Values, _Mapping]] = ..., mapping: _Optional[_Union[Values, _Mapping]] = ..., range_of: _Optional[_Union[Values, _Mapping]] = ..., array: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., array_scalar: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., torch_tensor: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., masked_array: _Optional[_Union[Values, _Mapping]] = ..., other_array: _Optional[_Union[Values, _Mapping]] = ..., plain: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., text_with_surrogates: _Optional[bytes] = ..., date: _Optional[str] = ..., decimal: _Optional[str] = ..., date_and_time: _Optional[_Union[Values, _Mapping]] = ..., time: _Optional[str] = ..., duration: _Optional[_Union[Values, _Mapping]] = ...) -> None: ...

class Values(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedCompositeFieldContainer[Value]
    def __init__(self, values: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...) -> None: ...
