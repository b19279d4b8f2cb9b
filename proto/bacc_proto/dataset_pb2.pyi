from bacc_proto import tensor_pb2 as _tensor_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DatasetInfo(_message.Message):
    __slots__ = ("name", "id", "generation", "scheme", "points", "blocks", "shares", "arrays", "largest_integers", "edition", "layout", "stamp", "columns", "lacks_items")
    class LargestIntegersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class ColumnsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Columns
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Columns, _Mapping]] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    LARGEST_INTEGERS_FIELD_NUMBER: _ClassVar[int]
    EDITION_FIELD_NUMBER: _ClassVar[int]
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    LACKS_ITEMS_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    generation: int
    scheme: str
    points: str
    blocks: int
    shares: int
    arrays: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    largest_integers: _containers.ScalarMap[str, int]
    edition: int
    layout: str
    stamp: int
    columns: _containers.MessageMap[str, Columns]
    lacks_items: bool
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ..., generation: _Optional[int] = ..., scheme: _Optional[str] = ..., points: _Optional[str] = ..., blocks: _Optional[int] = ..., shares: _Optional[int] = ..., arrays: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., largest_integers: _Optional[_Mapping[str, int]] = ..., edition: _Optional[int] = ..., layout: _Optional[str] = ..., stamp: _Optional[int] = ..., columns: _Optional[_Mapping[str, Columns]] = ..., lacks_items: bool = ...) -> None: ...

class Columns(_message.Message):
    __slots__ = ("names",)
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, names: _Optional[_Iterable[str]] = ...) -> None: ...

class HeldShare(_message.Message):
    __slots__ = ("layout", "number", "stamp", "edition", "items", "removed", "is_changing", "revision")
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    EDITION_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    REMOVED_FIELD_NUMBER: _ClassVar[int]
    IS_CHANGING_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    layout: str
    number: int
    stamp: int
    edition: int
    items: int
    removed: int
    is_changing: bool
    revision: int
    def __init__(self, layout: _Optional[str] = ..., number: _Optional[int] = ..., stamp: _Optional[int] = ..., edition: _Optional[int] = ..., items: _Optional[int] = ..., removed: _Optional[int] = ..., is_changing: bool = ..., revision: _Optional[int] = ...) -> None: ...

class Holdings(_message.Message):
    __slots__ = ("revision", "shares", "max_share_bytes", "free_bytes")
    REVISION_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    MAX_SHARE_BYTES_FIELD_NUMBER: _ClassVar[int]
    FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
    revision: int
    shares: _containers.RepeatedCompositeFieldContainer[HeldShare]
    max_share_bytes: int
    free_bytes: int
    def __init__(self, revision: _Optional[int] = ..., shares: _Optional[_Iterable[_Union[HeldShare, _Mapping]]] = ..., max_share_bytes: _Optional[int] = ..., free_bytes: _Optional[int] = ...) -> None: ...

class DatasetReference(_message.Message):
    __slots__ = ("name", "id", "transposed", "edition", "stamp")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    TRANSPOSED_FIELD_NUMBER: _ClassVar[int]
    EDITION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    transposed: bool
    edition: int
    stamp: int
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ..., transposed: bool = ..., edition: _Optional[int] = ..., stamp: _Optional[int] = ...) -> None: ...

class Search(_message.Message):
    __slots__ = ("k", "metric", "columns")
    K_FIELD_NUMBER: _ClassVar[int]
    METRIC_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    k: int
    metric: str
    columns: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, k: _Optional[int] = ..., metric: _Optional[str] = ..., columns: _Optional[_Iterable[str]] = ...) -> None: ...

class DatasetStatus(_message.Message):
    __slots__ = ("info", "held", "spare", "held_bytes")
    INFO_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    SPARE_FIELD_NUMBER: _ClassVar[int]
    HELD_BYTES_FIELD_NUMBER: _ClassVar[int]
    info: DatasetInfo
    held: int
    spare: int
    held_bytes: int
    def __init__(self, info: _Optional[_Union[DatasetInfo, _Mapping]] = ..., held: _Optional[int] = ..., spare: _Optional[int] = ..., held_bytes: _Optional[int] = ...) -> None: ...
