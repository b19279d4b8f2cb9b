from bacc_proto import dataset_pb2 as _dataset_pb2
from bacc_proto import inference_pb2 as _inference_pb2
from bacc_proto import tensor_pb2 as _tensor_pb2
from bacc_proto import training_pb2 as _training_pb2
from google.protobuf import duration_pb2 as _duration_pb2
from google.protobuf import struct_pb2 as _struct_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class StopReason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STOP_REASON_UNSPECIFIED: _ClassVar[StopReason]
    STOP_REASON_WAIT_FOR: _ClassVar[StopReason]
    STOP_REASON_COMPLETE: _ClassVar[StopReason]
    STOP_REASON_TOLERANCE: _ClassVar[StopReason]
    STOP_REASON_PATIENCE: _ClassVar[StopReason]
    STOP_REASON_DEADLINE: _ClassVar[StopReason]
    STOP_REASON_EXHAUSTED: _ClassVar[StopReason]
STOP_REASON_UNSPECIFIED: StopReason
STOP_REASON_WAIT_FOR: StopReason
STOP_REASON_COMPLETE: StopReason
STOP_REASON_TOLERANCE: StopReason
STOP_REASON_PATIENCE: StopReason
STOP_REASON_DEADLINE: StopReason
STOP_REASON_EXHAUSTED: StopReason

class Options(_message.Message):
    __slots__ = ("scheme", "blocks", "arrange", "points", "params", "wait_for", "deadline", "tolerance", "audit", "robust", "degree", "smoothing", "fill", "hedge_after")
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    ARRANGE_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    WAIT_FOR_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    AUDIT_FIELD_NUMBER: _ClassVar[int]
    ROBUST_FIELD_NUMBER: _ClassVar[int]
    DEGREE_FIELD_NUMBER: _ClassVar[int]
    SMOOTHING_FIELD_NUMBER: _ClassVar[int]
    FILL_FIELD_NUMBER: _ClassVar[int]
    HEDGE_AFTER_FIELD_NUMBER: _ClassVar[int]
    scheme: str
    blocks: int
    arrange: str
    points: str
    params: _struct_pb2.Struct
    wait_for: int
    deadline: _duration_pb2.Duration
    tolerance: float
    audit: int
    robust: int
    degree: int
    smoothing: float
    fill: str
    hedge_after: _duration_pb2.Duration
    def __init__(self, scheme: _Optional[str] = ..., blocks: _Optional[int] = ..., arrange: _Optional[str] = ..., points: _Optional[str] = ..., params: _Optional[_Union[_struct_pb2.Struct, _Mapping]] = ..., wait_for: _Optional[int] = ..., deadline: _Optional[_Union[_duration_pb2.Duration, _Mapping]] = ..., tolerance: _Optional[float] = ..., audit: _Optional[int] = ..., robust: _Optional[int] = ..., degree: _Optional[int] = ..., smoothing: _Optional[float] = ..., fill: _Optional[str] = ..., hedge_after: _Optional[_Union[_duration_pb2.Duration, _Mapping]] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("stop_reason", "responded", "error_estimate", "audited_error", "tolerance_met", "latency", "scheme", "workers", "blocks", "worker_names", "failures", "suspects", "function_version", "explanation", "next_part_items", "bacc_version")
    class FailuresEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    STOP_REASON_FIELD_NUMBER: _ClassVar[int]
    RESPONDED_FIELD_NUMBER: _ClassVar[int]
    ERROR_ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    AUDITED_ERROR_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_MET_FIELD_NUMBER: _ClassVar[int]
    LATENCY_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    WORKER_NAMES_FIELD_NUMBER: _ClassVar[int]
    FAILURES_FIELD_NUMBER: _ClassVar[int]
    SUSPECTS_FIELD_NUMBER: _ClassVar[int]
    FUNCTION_VERSION_FIELD_NUMBER: _ClassVar[int]
    EXPLANATION_FIELD_NUMBER: _ClassVar[int]
    NEXT_PART_ITEMS_FIELD_NUMBER: _ClassVar[int]
    BACC_VERSION_FIELD_NUMBER: _ClassVar[int]
    stop_reason: StopReason
    responded: _containers.RepeatedScalarFieldContainer[int]
    error_estimate: float
    audited_error: float
    tolerance_met: bool
    latency: _duration_pb2.Duration
    scheme: str
    workers: int
    blocks: int
    worker_names: _containers.RepeatedScalarFieldContainer[str]
    failures: _containers.ScalarMap[int, str]
    suspects: _containers.RepeatedScalarFieldContainer[int]
    function_version: str
    explanation: str
    next_part_items: int
    bacc_version: str
    def __init__(self, stop_reason: _Optional[_Union[StopReason, str]] = ..., responded: _Optional[_Iterable[int]] = ..., error_estimate: _Optional[float] = ..., audited_error: _Optional[float] = ..., tolerance_met: bool = ..., latency: _Optional[_Union[_duration_pb2.Duration, _Mapping]] = ..., scheme: _Optional[str] = ..., workers: _Optional[int] = ..., blocks: _Optional[int] = ..., worker_names: _Optional[_Iterable[str]] = ..., failures: _Optional[_Mapping[int, str]] = ..., suspects: _Optional[_Iterable[int]] = ..., function_version: _Optional[str] = ..., explanation: _Optional[str] = ..., next_part_items: _Optional[int] = ..., bacc_version: _Optional[str] = ...) -> None: ...

class MapPart(_message.Message):
    __slots__ = ("function_version",)
    FUNCTION_VERSION_FIELD_NUMBER: _ClassVar[int]
    function_version: str
    def __init__(self, function_version: _Optional[str] = ...) -> None: ...

class ComputeRequest(_message.Message):
    __slots__ = ("function", "options", "input", "interim", "inputs", "typed_params", "dataset", "with_item_errors", "with_lists", "search", "part", "tensor_types", "rows", "chunk")
    class TensorTypesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    INTERIM_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TYPED_PARAMS_FIELD_NUMBER: _ClassVar[int]
    DATASET_FIELD_NUMBER: _ClassVar[int]
    WITH_ITEM_ERRORS_FIELD_NUMBER: _ClassVar[int]
    WITH_LISTS_FIELD_NUMBER: _ClassVar[int]
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    TENSOR_TYPES_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    function: str
    options: Options
    input: _tensor_pb2.Tensor
    interim: bool
    inputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    typed_params: _tensor_pb2.Tensor
    dataset: _dataset_pb2.DatasetReference
    with_item_errors: bool
    with_lists: bool
    search: _dataset_pb2.Search
    part: MapPart
    tensor_types: _containers.ScalarMap[str, str]
    rows: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, function: _Optional[str] = ..., options: _Optional[_Union[Options, _Mapping]] = ..., input: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., interim: bool = ..., inputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., typed_params: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., dataset: _Optional[_Union[_dataset_pb2.DatasetReference, _Mapping]] = ..., with_item_errors: bool = ..., with_lists: bool = ..., search: _Optional[_Union[_dataset_pb2.Search, _Mapping]] = ..., part: _Optional[_Union[MapPart, _Mapping]] = ..., tensor_types: _Optional[_Mapping[str, str]] = ..., rows: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class ComputeResponse(_message.Message):
    __slots__ = ("report", "output", "item_states", "outputs", "item_errors", "chunk")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    ITEM_STATES_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    ITEM_ERRORS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    report: Report
    output: _tensor_pb2.Tensor
    item_states: _tensor_pb2.Tensor
    outputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    item_errors: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, report: _Optional[_Union[Report, _Mapping]] = ..., output: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., item_states: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., outputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., item_errors: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class ComputeUnaryRequest(_message.Message):
    __slots__ = ("function", "options", "input", "inputs", "dataset", "with_item_errors", "with_lists", "search", "rows")
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    DATASET_FIELD_NUMBER: _ClassVar[int]
    WITH_ITEM_ERRORS_FIELD_NUMBER: _ClassVar[int]
    WITH_LISTS_FIELD_NUMBER: _ClassVar[int]
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    function: str
    options: Options
    input: _tensor_pb2.Tensor
    inputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    dataset: _dataset_pb2.DatasetReference
    with_item_errors: bool
    with_lists: bool
    search: _dataset_pb2.Search
    rows: _tensor_pb2.Tensor
    def __init__(self, function: _Optional[str] = ..., options: _Optional[_Union[Options, _Mapping]] = ..., input: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., inputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., dataset: _Optional[_Union[_dataset_pb2.DatasetReference, _Mapping]] = ..., with_item_errors: bool = ..., with_lists: bool = ..., search: _Optional[_Union[_dataset_pb2.Search, _Mapping]] = ..., rows: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ...) -> None: ...

class ComputeUnaryResponse(_message.Message):
    __slots__ = ("report", "output", "item_states", "outputs", "item_errors")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    ITEM_STATES_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    ITEM_ERRORS_FIELD_NUMBER: _ClassVar[int]
    report: Report
    output: _tensor_pb2.Tensor
    item_states: _tensor_pb2.Tensor
    outputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    item_errors: _tensor_pb2.Tensor
    def __init__(self, report: _Optional[_Union[Report, _Mapping]] = ..., output: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., item_states: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., outputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., item_errors: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ...) -> None: ...

class TrainRequest(_message.Message):
    __slots__ = ("setup", "step", "inputs", "targets", "state", "chunk")
    SETUP_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TARGETS_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    setup: TrainSetup
    step: _training_pb2.Step
    inputs: _tensor_pb2.Tensor
    targets: _tensor_pb2.Tensor
    state: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, setup: _Optional[_Union[TrainSetup, _Mapping]] = ..., step: _Optional[_Union[_training_pb2.Step, _Mapping]] = ..., inputs: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., targets: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., state: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class TrainSetup(_message.Message):
    __slots__ = ("recipe", "options", "workers")
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    recipe: _training_pb2.Recipe
    options: Options
    workers: int
    def __init__(self, recipe: _Optional[_Union[_training_pb2.Recipe, _Mapping]] = ..., options: _Optional[_Union[Options, _Mapping]] = ..., workers: _Optional[int] = ...) -> None: ...

class TrainResponse(_message.Message):
    __slots__ = ("report", "index", "gradient", "chunk")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    GRADIENT_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    report: Report
    index: _tensor_pb2.Tensor
    gradient: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, report: _Optional[_Union[Report, _Mapping]] = ..., index: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., gradient: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class PutRequest(_message.Message):
    __slots__ = ("plan", "contents", "slab", "chunk")
    PLAN_FIELD_NUMBER: _ClassVar[int]
    CONTENTS_FIELD_NUMBER: _ClassVar[int]
    SLAB_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    plan: PutPlan
    contents: _dataset_pb2.DatasetInfo
    slab: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, plan: _Optional[_Union[PutPlan, _Mapping]] = ..., contents: _Optional[_Union[_dataset_pb2.DatasetInfo, _Mapping]] = ..., slab: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class PutPlan(_message.Message):
    __slots__ = ("name", "options", "items")
    NAME_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    name: str
    options: Options
    items: int
    def __init__(self, name: _Optional[str] = ..., options: _Optional[_Union[Options, _Mapping]] = ..., items: _Optional[int] = ...) -> None: ...

class PutResponse(_message.Message):
    __slots__ = ("blocks", "shares", "max_slab_bytes", "status")
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    MAX_SLAB_BYTES_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    blocks: int
    shares: int
    max_slab_bytes: int
    status: _dataset_pb2.DatasetStatus
    def __init__(self, blocks: _Optional[int] = ..., shares: _Optional[int] = ..., max_slab_bytes: _Optional[int] = ..., status: _Optional[_Union[_dataset_pb2.DatasetStatus, _Mapping]] = ...) -> None: ...

class EditRequest(_message.Message):
    __slots__ = ("name", "id", "input", "inputs", "rows", "columns", "chunk")
    class ColumnsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _dataset_pb2.Columns
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_dataset_pb2.Columns, _Mapping]] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: int
    input: _tensor_pb2.Tensor
    inputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    rows: _tensor_pb2.Tensor
    columns: _containers.MessageMap[str, _dataset_pb2.Columns]
    chunk: bytes
    def __init__(self, name: _Optional[str] = ..., id: _Optional[int] = ..., input: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., inputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., rows: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., columns: _Optional[_Mapping[str, _dataset_pb2.Columns]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class EditResponse(_message.Message):
    __slots__ = ("first_row",)
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    first_row: int
    def __init__(self, first_row: _Optional[int] = ...) -> None: ...

class ReadRequest(_message.Message):
    __slots__ = ("name", "rows", "chunk")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    name: str
    rows: _tensor_pb2.Tensor
    chunk: bytes
    def __init__(self, name: _Optional[str] = ..., rows: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class ReadResponse(_message.Message):
    __slots__ = ("rows", "output", "outputs", "chunk")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    rows: _tensor_pb2.Tensor
    output: _tensor_pb2.Tensor
    outputs: _containers.RepeatedCompositeFieldContainer[_tensor_pb2.Tensor]
    chunk: bytes
    def __init__(self, rows: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., output: _Optional[_Union[_tensor_pb2.Tensor, _Mapping]] = ..., outputs: _Optional[_Iterable[_Union[_tensor_pb2.Tensor, _Mapping]]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class ReshardRequest(_message.Message):
    __slots__ = ("name", "blocks")
    NAME_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    name: str
    blocks: int
    def __init__(self, name: _Optional[str] = ..., blocks: _Optional[int] = ...) -> None: ...

class ReshardResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: _dataset_pb2.DatasetStatus
    def __init__(self, status: _Optional[_Union[_dataset_pb2.DatasetStatus, _Mapping]] = ...) -> None: ...

class GetDatasetRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class GetDatasetResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: _dataset_pb2.DatasetStatus
    def __init__(self, status: _Optional[_Union[_dataset_pb2.DatasetStatus, _Mapping]] = ...) -> None: ...

class DeleteDatasetRequest(_message.Message):
    __slots__ = ("name", "generation")
    NAME_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    name: str
    generation: int
    def __init__(self, name: _Optional[str] = ..., generation: _Optional[int] = ...) -> None: ...

class DeleteDatasetResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class HeartbeatRequest(_message.Message):
    __slots__ = ("name", "incarnation", "host", "port", "metrics_port", "leaving", "function_versions", "model_versions", "busy", "affine_functions", "holdings", "stuck", "returning", "concurrency", "signatures", "max_batches", "workers_elsewhere", "rules", "examples", "databases")
    class FunctionVersionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class ModelVersionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class SignaturesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Signature
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Signature, _Mapping]] = ...) -> None: ...
    class MaxBatchesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class RulesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: BatchingRules
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[BatchingRules, _Mapping]] = ...) -> None: ...
    class ExamplesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Signature
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Signature, _Mapping]] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    HOST_FIELD_NUMBER: _ClassVar[int]
    PORT_FIELD_NUMBER: _ClassVar[int]
    METRICS_PORT_FIELD_NUMBER: _ClassVar[int]
    LEAVING_FIELD_NUMBER: _ClassVar[int]
    FUNCTION_VERSIONS_FIELD_NUMBER: _ClassVar[int]
    MODEL_VERSIONS_FIELD_NUMBER: _ClassVar[int]
    BUSY_FIELD_NUMBER: _ClassVar[int]
    AFFINE_FUNCTIONS_FIELD_NUMBER: _ClassVar[int]
    HOLDINGS_FIELD_NUMBER: _ClassVar[int]
    STUCK_FIELD_NUMBER: _ClassVar[int]
    RETURNING_FIELD_NUMBER: _ClassVar[int]
    CONCURRENCY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURES_FIELD_NUMBER: _ClassVar[int]
    MAX_BATCHES_FIELD_NUMBER: _ClassVar[int]
    WORKERS_ELSEWHERE_FIELD_NUMBER: _ClassVar[int]
    RULES_FIELD_NUMBER: _ClassVar[int]
    EXAMPLES_FIELD_NUMBER: _ClassVar[int]
    DATABASES_FIELD_NUMBER: _ClassVar[int]
    name: str
    incarnation: str
    host: str
    port: int
    metrics_port: int
    leaving: bool
    function_versions: _containers.ScalarMap[str, str]
    model_versions: _containers.ScalarMap[str, str]
    busy: bool
    affine_functions: _containers.RepeatedScalarFieldContainer[str]
    holdings: _dataset_pb2.Holdings
    stuck: bool
    returning: bool
    concurrency: int
    signatures: _containers.MessageMap[str, Signature]
    max_batches: _containers.ScalarMap[str, int]
    workers_elsewhere: int
    rules: _containers.MessageMap[str, BatchingRules]
    examples: _containers.MessageMap[str, Signature]
    databases: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., incarnation: _Optional[str] = ..., host: _Optional[str] = ..., port: _Optional[int] = ..., metrics_port: _Optional[int] = ..., leaving: bool = ..., function_versions: _Optional[_Mapping[str, str]] = ..., model_versions: _Optional[_Mapping[str, str]] = ..., busy: bool = ..., affine_functions: _Optional[_Iterable[str]] = ..., holdings: _Optional[_Union[_dataset_pb2.Holdings, _Mapping]] = ..., stuck: bool = ..., returning: bool = ..., concurrency: _Optional[int] = ..., signatures: _Optional[_Mapping[str, Signature]] = ..., max_batches: _Optional[_Mapping[str, int]] = ..., workers_elsewhere: _Optional[int] = ..., rules: _Optional[_Mapping[str, BatchingRules]] = ..., examples: _Optional[_Mapping[str, Signature]] = ..., databases: _Optional[_Iterable[str]] = ...) -> None: ...

class BatchingRules(_message.Message):
    __slots__ = ("whole", "frame", "fixed_inputs", "independent", "uneven")
    class FixedInputsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    WHOLE_FIELD_NUMBER: _ClassVar[int]
    FRAME_FIELD_NUMBER: _ClassVar[int]
    FIXED_INPUTS_FIELD_NUMBER: _ClassVar[int]
    INDEPENDENT_FIELD_NUMBER: _ClassVar[int]
    UNEVEN_FIELD_NUMBER: _ClassVar[int]
    whole: bool
    frame: bool
    fixed_inputs: _containers.ScalarMap[str, int]
    independent: bool
    uneven: bool
    def __init__(self, whole: bool = ..., frame: bool = ..., fixed_inputs: _Optional[_Mapping[str, int]] = ..., independent: bool = ..., uneven: bool = ...) -> None: ...

class Signature(_message.Message):
    __slots__ = ("inputs", "outputs")
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    inputs: _containers.RepeatedCompositeFieldContainer[_inference_pb2.TensorMetadata]
    outputs: _containers.RepeatedCompositeFieldContainer[_inference_pb2.TensorMetadata]
    def __init__(self, inputs: _Optional[_Iterable[_Union[_inference_pb2.TensorMetadata, _Mapping]]] = ..., outputs: _Optional[_Iterable[_Union[_inference_pb2.TensorMetadata, _Mapping]]] = ...) -> None: ...

class HeartbeatResponse(_message.Message):
    __slots__ = ("workers", "bacc_version", "database")
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    BACC_VERSION_FIELD_NUMBER: _ClassVar[int]
    DATABASE_FIELD_NUMBER: _ClassVar[int]
    workers: int
    bacc_version: str
    database: str
    def __init__(self, workers: _Optional[int] = ..., bacc_version: _Optional[str] = ..., database: _Optional[str] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusResponse(_message.Message):
    __slots__ = ("workers", "jobs_in_flight", "buffered_bytes", "datasets", "bacc_version")
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    JOBS_IN_FLIGHT_FIELD_NUMBER: _ClassVar[int]
    BUFFERED_BYTES_FIELD_NUMBER: _ClassVar[int]
    DATASETS_FIELD_NUMBER: _ClassVar[int]
    BACC_VERSION_FIELD_NUMBER: _ClassVar[int]
    workers: _containers.RepeatedCompositeFieldContainer[WorkerStatus]
    jobs_in_flight: int
    buffered_bytes: int
    datasets: _containers.RepeatedCompositeFieldContainer[_dataset_pb2.DatasetStatus]
    bacc_version: str
    def __init__(self, workers: _Optional[_Iterable[_Union[WorkerStatus, _Mapping]]] = ..., jobs_in_flight: _Optional[int] = ..., buffered_bytes: _Optional[int] = ..., datasets: _Optional[_Iterable[_Union[_dataset_pb2.DatasetStatus, _Mapping]]] = ..., bacc_version: _Optional[str] = ...) -> None: ...

class WorkerStatus(_message.Message):
    __slots__ = ("name", "address", "metrics_port", "functions", "models", "lateness", "function_versions", "busy", "whole_functions", "frame_functions")
    class FunctionVersionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    METRICS_PORT_FIELD_NUMBER: _ClassVar[int]
    FUNCTIONS_FIELD_NUMBER: _ClassVar[int]
    MODELS_FIELD_NUMBER: _ClassVar[int]
    LATENESS_FIELD_NUMBER: _ClassVar[int]
    FUNCTION_VERSIONS_FIELD_NUMBER: _ClassVar[int]
    BUSY_FIELD_NUMBER: _ClassVar[int]
    WHOLE_FUNCTIONS_FIELD_NUMBER: _ClassVar[int]
    FRAME_FUNCTIONS_FIELD_NUMBER: _ClassVar[int]
    name: str
    address: str
    metrics_port: int
    functions: _containers.RepeatedScalarFieldContainer[str]
    models: _containers.RepeatedScalarFieldContainer[str]
    lateness: float
    function_versions: _containers.ScalarMap[str, str]
    busy: bool
    whole_functions: _containers.RepeatedScalarFieldContainer[str]
    frame_functions: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., address: _Optional[str] = ..., metrics_port: _Optional[int] = ..., functions: _Optional[_Iterable[str]] = ..., models: _Optional[_Iterable[str]] = ..., lateness: _Optional[float] = ..., function_versions: _Optional[_Mapping[str, str]] = ..., busy: bool = ..., whole_functions: _Optional[_Iterable[str]] = ..., frame_functions: _Optional[_Iterable[str]] = ...) -> None: ...
