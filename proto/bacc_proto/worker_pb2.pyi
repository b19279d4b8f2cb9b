from bacc_proto import dataset_pb2 as _dataset_pb2
from bacc_proto import tensor_pb2 as _tensor_pb2
from bacc_proto import training_pb2 as _training_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class WorkRequest(_message.Message):
    __slots__ = ("call", "gradient", "input", "inputs", "typed_params", "chunk")
    CALL_FIELD_NUMBER: _ClassVar[int]
    GRADIENT_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TYPED_PARAMS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    call: Call
    gradient: Gradient
    input: _tensor_pb2.Tensor
    inputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    typed_params: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, call: _Optional[_Union[Call, _Mapping]] = ..., gradient: _Optional[_Union[Gradient, _Mapping]] = ..., input: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., inputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., typed_params: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("function", "version", "largest_integers", "report_running", "dataset", "share", "start", "stop", "patient", "running_after", "age", "search", "with_products", "as_floats", "tensor_types", "whole", "check")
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
    SHARE_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    PATIENT_FIELD_NUMBER: _ClassVar[int]
    RUNNING_AFTER_FIELD_NUMBER: _ClassVar[int]
    AGE_FIELD_NUMBER: _ClassVar[int]
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    WITH_PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    AS_FLOATS_FIELD_NUMBER: _ClassVar[int]
    TENSOR_TYPES_FIELD_NUMBER: _ClassVar[int]
    WHOLE_FIELD_NUMBER: _ClassVar[int]
    CHECK_FIELD_NUMBER: _ClassVar[int]
    function: str
    version: str
    largest_integers: _containers.ScalarMap[str, int]
    report_running: bool
    dataset: _dataset_pb2.DatasetReference
    share: int
    start: int
    stop: int
    patient: bool
    running_after: float
    age: float
    search: _dataset_pb2.Search
    with_products: bool
    as_floats: bool
    tensor_types: _containers.ScalarMap[str, str]
    whole: bool
    check: str
    def __init__(self, function: _Optional[str] = ..., version: _Optional[str] = ..., largest_integers: _Optional[_Mapping[str, int]] = ..., report_running: bool = ..., dataset: _Optional[_Union[_dataset_pb2.DatasetReference, _Mapping]] = ..., share: _Optional[int] = ..., start: _Optional[int] = ..., stop: _Optional[int] = ..., patient: bool = ..., running_after: _Optional[float] = ..., age: _Optional[float] = ..., search: _Optional[_Union[_dataset_pb2.Search, _Mapping]] = ..., with_products: bool = ..., as_floats: bool = ..., tensor_types: _Optional[_Mapping[str, str]] = ..., whole: bool = ..., check: _Optional[str] = ...) -> None: ...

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
    __slots__ = ("data_id", "recipe", "inputs", "targets", "parts", "share", "slab", "array", "keep", "edit", "abort", "chunk")
    DATA_ID_FIELD_NUMBER: _ClassVar[int]
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TARGETS_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    SLAB_FIELD_NUMBER: _ClassVar[int]
    ARRAY_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    EDIT_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    data_id: str
    recipe: _training_pb2.Recipe
    inputs: _tensor_pb2.Tensor
    targets: _tensor_pb2.Tensor
    parts: _containers.RepeatedScalarFieldContainer[int]
    share: _dataset_pb2.DatasetShare
    slab: _tensor_pb2.Tensor
    array: str
    keep: bool
    edit: bool
    abort: bool
    chunk: bytes
    def __init__(self, data_id: _Optional[str] = ..., recipe: _Optional[_Union[_training_pb2.Recipe, _Mapping]] = ..., inputs: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., targets: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., parts: _Optional[_Iterable[int]] = ..., share: _Optional[_Union[_dataset_pb2.DatasetShare, _Mapping]] = ..., slab: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., array: _Optional[str] = ..., keep: bool = ..., edit: bool = ..., abort: bool = ..., chunk: _Optional[bytes] = ...) -> None: ...

class HoldResponse(_message.Message):
    __slots__ = ("holdings",)
    HOLDINGS_FIELD_NUMBER: _ClassVar[int]
    holdings: _dataset_pb2.Holdings
    def __init__(self, holdings: _Optional[_Union[_dataset_pb2.Holdings, _Mapping]] = ...) -> None: ...

class FetchRequest(_message.Message):
    __slots__ = ("data_id", "array", "starts", "size", "share", "edition")
    DATA_ID_FIELD_NUMBER: _ClassVar[int]
    ARRAY_FIELD_NUMBER: _ClassVar[int]
    STARTS_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    EDITION_FIELD_NUMBER: _ClassVar[int]
    data_id: str
    array: str
    starts: _containers.RepeatedScalarFieldContainer[int]
    size: int
    share: int
    edition: int
    def __init__(self, data_id: _Optional[str] = ..., array: _Optional[str] = ..., starts: _Optional[_Iterable[int]] = ..., size: _Optional[int] = ..., share: _Optional[int] = ..., edition: _Optional[int] = ...) -> None: ...

class FetchResponse(_message.Message):
    __slots__ = ("data",)
    DATA_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    def __init__(self, data: _Optional[bytes] = ...) -> None: ...

class DropRequest(_message.Message):
    __slots__ = ("data_ids", "generations", "heard")
    class GenerationsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    DATA_IDS_FIELD_NUMBER: _ClassVar[int]
    GENERATIONS_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    data_ids: _containers.RepeatedScalarFieldContainer[str]
    generations: _containers.ScalarMap[str, int]
    heard: int
    def __init__(self, data_ids: _Optional[_Iterable[str]] = ..., generations: _Optional[_Mapping[str, int]] = ..., heard: _Optional[int] = ...) -> None: ...

class DropResponse(_message.Message):
    __slots__ = ("holdings", "generations", "heard")
    class GenerationsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    HOLDINGS_FIELD_NUMBER: _ClassVar[int]
    GENERATIONS_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    holdings: _dataset_pb2.Holdings
    generations: _containers.ScalarMap[str, int]
    heard: int
    def __init__(self, holdings: _Optional[_Union[_dataset_pb2.Holdings, _Mapping]] = ..., generations: _Optional[_Mapping[str, int]] = ..., heard: _Optional[int] = ...) -> None: ...
