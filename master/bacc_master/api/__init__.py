"""What clients call: our gRPC service, and the Open Inference Protocol."""
