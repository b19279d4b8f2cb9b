#!/usr/bin/env bash
# generate.sh PYTHON FOLDER: write the stubs under FOLDER, with that interpreter's grpcio-tools.
set -euo pipefail
here=$(dirname "$0")
"$1" -m grpc_tools.protoc -I "$here" --python_out="$2" --pyi_out="$2" "$here"/bacc_proto/*.proto
