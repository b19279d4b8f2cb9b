from bacc_proto import tensor_pb2 as _tensor_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class IntroduceRequest(_message.Message):
    __slots__ = ("challenge",)
    CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    challenge: _tensor_pb2.Segment
    def __init__(self, challenge: _Optional[_Union[_tensor_pb2.Segment, _Mapping]] = ...) -> None: ...

class IntroduceResponse(_message.Message):
    __slots__ = ("answer", "challenge")
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    answer: str
    challenge: _tensor_pb2.Segment
    def __init__(self, answer: _Optional[str] = ..., challenge: _Optional[_Union[_tensor_pb2.Segment, _Mapping]] = ...) -> None: ...
