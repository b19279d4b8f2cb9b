from bacc_proto import dataset_pb2 as _dataset_pb2
from bacc_proto import tensor_pb2 as _tensor_pb2
from bacc_proto import training_pb2 as _training_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class WorkRequest(_message.Message):
    __slots__ = ("call", "gradient", "input", "inputs", "typed_params", "allowed", "chunk")
    CALL_FIELD_NUMBER: _ClassVar[int]
    GRADIENT_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TYPED_PARAMS_FIELD_NUMBER: _ClassVar[int]
    ALLOWED_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    call: Call
    gradient: Gradient
    input: _tensor_pb2.Tensor
    inputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    typed_params: _tensor_pb2.Tensor
    allowed: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, call: _Optional[_Union[Call, _Mapping]] = ..., gradient: _Optional[_Union[Gradient, _Mapping]] = ..., input: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., inputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., typed_params: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., allowed: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("function", "version", "largest_integers", "report_running", "dataset", "start", "stop", "may_warm_up", "running_after", "search", "with_products", "as_floats", "tensor_types", "whole", "check", "has_strikes")
    class LargestIntegersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class TensorTypesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    LARGEST_INTEGERS_FIELD_NUMBER: _ClassVar[int]
    REPORT_RUNNING_FIELD_NUMBER: _ClassVar[int]
    DATASET_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    MAY_WARM_UP_FIELD_NUMBER: _ClassVar[int]
    RUNNING_AFTER_FIELD_NUMBER: _ClassVar[int]
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    WITH_PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    AS_FLOATS_FIELD_NUMBER: _ClassVar[int]
    TENSOR_TYPES_FIELD_NUMBER: _ClassVar[int]
    WHOLE_FIELD_NUMBER: _ClassVar[int]
    CHECK_FIELD_NUMBER: _ClassVar[int]
    HAS_STRIKES_FIELD_NUMBER: _ClassVar[int]
    function: str
    version: str
    largest_integers: _containers.ScalarMap[str, int]
    report_running: bool
    dataset: ShareReference
    start: int
    stop: int
    may_warm_up: bool
    running_after: float
    search: _dataset_pb2.Search
    with_products: bool
    as_floats: bool
    tensor_types: _containers.ScalarMap[str, str]
    whole: bool
    check: str
    has_strikes: bool
    def __init__(self, function: _Optional[str] = ..., version: _Optional[str] = ..., largest_integers: _Optional[_Mapping[str, int]] = ..., report_running: bool = ..., dataset: _Optional[_Union[ShareReference, _Mapping]] = ..., start: _Optional[int] = ..., stop: _Optional[int] = ..., may_warm_up: bool = ..., running_after: _Optional[float] = ..., search: _Optional[_Union[_dataset_pb2.Search, _Mapping]] = ..., with_products: bool = ..., as_floats: bool = ..., tensor_types: _Optional[_Mapping[str, str]] = ..., whole: bool = ..., check: _Optional[str] = ..., has_strikes: bool = ...) -> None: ...

class ShareReference(_message.Message):
    __slots__ = ("layout", "number", "stamp", "transposed")
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    TRANSPOSED_FIELD_NUMBER: _ClassVar[int]
    layout: str
    number: int
    stamp: int
    transposed: bool
    def __init__(self, layout: _Optional[str] = ..., number: _Optional[int] = ..., stamp: _Optional[int] = ..., transposed: bool = ...) -> None: ...

class Gradient(_message.Message):
    __slots__ = ("data_id", "step")
    DATA_ID_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    data_id: str
    step: _training_pb2.Step
    def __init__(self, data_id: _Optional[str] = ..., step: _Optional[_Union[_training_pb2.Step, _Mapping]] = ...) -> None: ...

class WorkResponse(_message.Message):
    __slots__ = ("output", "outputs", "running", "chunk")
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    RUNNING_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    output: _tensor_pb2.Tensor
    outputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    running: bool
    chunk: bytes
    def __init__(self, output: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., outputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., running: bool = ..., chunk: _Optional[bytes] = ...) -> None: ...

class HoldRequest(_message.Message):
    __slots__ = ("data_id", "recipe", "inputs", "targets", "parts", "chunk")
    DATA_ID_FIELD_NUMBER: _ClassVar[int]
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TARGETS_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    data_id: str
    recipe: _training_pb2.Recipe
    inputs: _tensor_pb2.Tensor
    targets: _tensor_pb2.Tensor
    parts: _containers.RepeatedScalarFieldContainer[int]
    chunk: bytes
    def __init__(self, data_id: _Optional[str] = ..., recipe: _Optional[_Union[_training_pb2.Recipe, _Mapping]] = ..., inputs: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., targets: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., parts: _Optional[_Iterable[int]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class HoldResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class LoadRequest(_message.Message):
    __slots__ = ("update", "changed", "slabs", "chunk")
    UPDATE_FIELD_NUMBER: _ClassVar[int]
    CHANGED_FIELD_NUMBER: _ClassVar[int]
    SLABS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    update: ShareUpdate
    changed: _tensor_pb2.Tensor
    slabs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    chunk: bytes
    def __init__(self, update: _Optional[_Union[ShareUpdate, _Mapping]] = ..., changed: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., slabs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class ShareUpdate(_message.Message):
    __slots__ = ("info", "number", "base", "whole", "database")
    INFO_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    WHOLE_FIELD_NUMBER: _ClassVar[int]
    DATABASE_FIELD_NUMBER: _ClassVar[int]
    info: _dataset_pb2.DatasetInfo
    number: int
    base: int
    whole: bool
    database: str
    def __init__(self, info: _Optional[_Union[_dataset_pb2.DatasetInfo, _Mapping]] = ..., number: _Optional[int] = ..., base: _Optional[int] = ..., whole: bool = ..., database: _Optional[str] = ...) -> None: ...

class LoadResponse(_message.Message):
    __slots__ = ("more", "share", "free_bytes")
    MORE_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
    more: bool
    share: _dataset_pb2.HeldShare
    free_bytes: int
    def __init__(self, more: bool = ..., share: _Optional[_Union[_dataset_pb2.HeldShare, _Mapping]] = ..., free_bytes: _Optional[int] = ...) -> None: ...

class DropRequest(_message.Message):
    __slots__ = ("shares", "unless_used")
    SHARES_FIELD_NUMBER: _ClassVar[int]
    UNLESS_USED_FIELD_NUMBER: _ClassVar[int]
    shares: _containers.RepeatedCompositeFieldContainer[ShareReference]
    unless_used: bool
    def __init__(self, shares: _Optional[_Iterable[_Union[ShareReference, _Mapping]]] = ..., unless_used: bool = ...) -> None: ...

class DropResponse(_message.Message):
    __slots__ = ("holdings",)
    HOLDINGS_FIELD_NUMBER: _ClassVar[int]
    holdings: _dataset_pb2.Holdings
    def __init__(self, holdings: _Optional[_Union[_dataset_pb2.Holdings, _Mapping]] = ...) -> None: ...
