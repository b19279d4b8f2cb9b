from bacc_proto import dataset_pb2 as _dataset_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class StoredShare(_message.Message):
    __slots__ = ("info", "number")
    INFO_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    info: _dataset_pb2.DatasetInfo
    number: int
    def __init__(self, info: _Optional[_Union[_dataset_pb2.DatasetInfo, _Mapping]] = ..., number: _Optional[int] = ...) -> None: ...

class StoredGenerations(_message.Message):
    __slots__ = ("generations",)
    class GenerationsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    GENERATIONS_FIELD_NUMBER: _ClassVar[int]
    generations: _containers.ScalarMap[str, int]
    def __init__(self, generations: _Optional[_Mapping[str, int]] = ...) -> None: ...
