"""The Open Inference Protocol, over gRPC and HTTP. docs/serving.md is its reference."""
